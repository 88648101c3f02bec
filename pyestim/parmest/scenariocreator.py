"""Sets of parameter scenarios for stochastic programming, from experiments or the bootstrap."""

import csv
import os
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pyestim.estimation.decomposition import decompose
from pyestim.parmest._checks import frame, require
from pyestim.parmest._estimator import Estimator
from pyestim.parmest._samples import refit_table
from pyestim.parmest._study import Study
from pyestim.support.errors import listing, warn

__all__ = ["ParmestScen", "ScenarioCreator", "ScenarioSet"]


class ParmestScen:
    """One scenario: a `name`, `ThetaVals` by parameter name, and a `probability`."""

    def __init__(self, name: str, ThetaVals: dict[str, float], probability: float) -> None:
        require(isinstance(ThetaVals, dict), "ThetaVals", ThetaVals, "a dict by parameter name")
        self.name, self.ThetaVals, self.probability = name, ThetaVals, probability


class ScenarioSet:
    """A named list of scenarios."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._scens: list[ParmestScen] = []

    def ScensIterator(self) -> Iterator[ParmestScen]:
        """The scenarios, in order."""
        return iter(self._scens)

    def ScenarioNumber(self, scennum: int) -> ParmestScen:
        """The scenario at a position, counted from 0."""
        return self._scens[scennum]

    def addone(self, scen: ParmestScen) -> None:
        """Append a scenario."""
        self._scens.append(scen)

    def append_bootstrap(self, bootstrap_theta: pd.DataFrame) -> None:
        """Append an equally likely scenario for each row, except the NaN rows of failed refits."""
        frame(bootstrap_theta, "bootstrap_theta")
        require(len(bootstrap_theta), "bootstrap_theta", bootstrap_theta, "at least one row")
        _append(self, "Bootstrap", bootstrap_theta)

    def write_csv(self, filename: str | os.PathLike[str]) -> None:
        """Write a row for each scenario: its name, its probability and its parameters."""
        if not self._scens:
            warn(f"The scenario set {self.name!r} is empty, so {filename} was not written.")
            return
        names = list(dict.fromkeys(name for scen in self._scens for name in scen.ThetaVals))
        with open(filename, "w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["Name", "Probability", *names])
            for scen in self._scens:
                writer.writerow([scen.name, scen.probability, *map(scen.ThetaVals.get, names)])


class ScenarioCreator:
    """Makes scenarios with an Estimator. `solvername` has no effect: the solvers are built in."""

    def __init__(self, pest: Estimator, solvername: str) -> None:
        require(isinstance(pest, Estimator), "pest", pest, "a pyestim.parmest.Estimator")
        self.pest, self.solvername = pest, solvername

    def ScenariosFromExperiments(self, addtoSet: ScenarioSet) -> None:
        """Append an equally likely scenario for each experiment, fitted to it alone."""
        require(isinstance(addtoSet, ScenarioSet), "addtoSet", addtoSet, "a ScenarioSet")
        study = self.pest._study()
        table = refit_table(study, [[e] for e in range(study.compiled.size)])
        _report_undetermined(study)
        _append(addtoSet, "ExpScen", table)

    def ScenariosFromBootstrap(
        self, addtoSet: ScenarioSet, numtomake: int, seed: int | None = None
    ) -> None:
        """Append `numtomake` equally likely scenarios from `theta_est_bootstrap`."""
        require(isinstance(addtoSet, ScenarioSet), "addtoSet", addtoSet, "a ScenarioSet")
        addtoSet.append_bootstrap(self.pest.theta_est_bootstrap(numtomake, seed=seed))


def _append(scenarios: ScenarioSet, prefix: str, table: pd.DataFrame) -> None:
    solved = table.dropna(how="all") if len(table.columns) else table
    for label, row in zip(solved.index, solved.to_dict("records"), strict=False):
        scenarios.addone(ParmestScen(f"{prefix}{label}", row, 1 / len(solved)))


def _report_undetermined(study: Study) -> None:
    information = study.estimate.information
    if study.campaign.model.has_cost:
        return
    loose = []
    for e, name in enumerate(study.data.experiments):
        rows = information.white_jacobian.dense[study.data.experiment == e]
        root = np.vstack([rows, study.penalty.root[:, : study.variables.n_parameters]])
        if decompose(root, root.any(axis=0) & ~information.fixed)[1].size:
            loose.append(name)
    if loose:
        study.warn_once(
            "scenarios",
            f"The experiments {listing(loose)} do not determine the parameters alone, so each of "
            "their scenarios is one of many that fit equally well. Use ScenariosFromBootstrap, or "
            "estimator.fit.bootstrap().",
        )
