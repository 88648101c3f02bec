"""The objective over a table of parameter values, and the likelihood-ratio test on that table."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import stats

from pyestim.accuracy.driver import Support, Verdict, on_adequate_mesh
from pyestim.accuracy.refinement import Fitted
from pyestim.accuracy.supports import Claim, objective_support
from pyestim.estimation.estimate import Estimate
from pyestim.meshing.adaptation import Solved
from pyestim.meshing.campaign import MeshedCampaign
from pyestim.model.model import Point
from pyestim.optimize.solution import Solution, Status
from pyestim.parmest._checks import BadArgumentError, frame
from pyestim.parmest._objectives import FIRST_COST
from pyestim.parmest._study import Study
from pyestim.results.base import failure_causes
from pyestim.support.arrays import Floats
from pyestim.support.errors import listing, warn

_Sweep = tuple[MeshedCampaign, list[Solution | None]]


def objective_table(study: Study, theta_values: Any, older: bool) -> pd.DataFrame:
    """The rows at which the models can be solved, with their `obj`.

    The `older` interface keeps the columns as given, and leaves the first-stage cost out.
    """
    names = study.variables.parameters
    table = pd.DataFrame([study.setup.start.decisions[: len(names)]], columns=names)
    if theta_values is not None:
        given = _in_model_order(theta_values, names)
        table = given if len(given) else table
    shown = theta_values if older and theta_values is not None and len(theta_values) else table
    campaign, solutions, verdicts = _sweep(study, table.to_numpy(dtype=float))
    solved = {i: s for i, s in enumerate(solutions) if s is not None and s.converged}
    if failed := {i: s.status.cause for i, s in enumerate(solutions) if s and not s.converged}:
        causes = failure_causes(Counter(failed.values()))
        warn(
            f"The models could not be solved at {len(failed)} of {len(table)} rows ({causes}), so "
            f"the result omits the rows {listing(table.index[list(failed)])}. "
            "estimator.fit.objective_at(frame) keeps every row, with its status."
        )
    result = shown.iloc[list(solved)].reset_index(drop=True)
    objectives = [
        study.objective_value(s) - (_first_stage_cost(campaign, s.point) if older else 0.0)
        for s in solved.values()
    ]
    result["obj"] = np.array(objectives, dtype=float)
    for verdict in verdicts:
        study.mark(result, np.flatnonzero(verdict.points_off).tolist(), verdict, "objective")
    return result


def _sweep(
    study: Study, values: Floats
) -> tuple[MeshedCampaign, list[Solution | None], list[Verdict]]:
    """A sweep needs no fit, so its lowest row stands in for one, and is checked like the others."""

    def supports(sweep: _Sweep) -> list[Support]:
        campaign, solved = sweep[0], [s for s in sweep[1] if s is not None and s.converged]
        if not solved or not (campaign.needs_check or campaign.meshed):
            return []
        objective = replace(study.setup.objective, model=campaign.model)
        lowest = Fitted(Estimate(objective, min(solved, key=lambda s: s.value)), campaign)
        claims = [Claim(replace(s.point, states=()), s.value) for s in solved]
        failures = [s.point.decisions for s in sweep[1] if s is not None and not s.converged]
        return [objective_support(lowest, claims, failures, None in sweep[1], is_absolute=True)]

    def repeat(_: _Sweep, finer: list[Solved]) -> _Sweep:
        campaign, start = finer[0].campaign, Solution(finer[0].point, math.nan, Status.OPTIMAL)
        objective = replace(study.setup.objective, model=campaign.model)
        return campaign, study.hold(values, Estimate(objective, start))

    first = (study.campaign, study.hold(values))
    with study.setup.computing():
        last, verdicts = on_adequate_mesh(first, supports, repeat)
    return *last, verdicts


def _in_model_order(theta_values: Any, names: list[str]) -> pd.DataFrame:
    def plain(name: object) -> str:
        return str(name).replace("'", "").replace('"', "").replace(", ", ",")

    frame(theta_values, "theta_values")
    given, wanted = [plain(name) for name in theta_values.columns], [plain(name) for name in names]
    if sorted(given) != sorted(wanted):
        raise BadArgumentError(
            f"theta_values has the columns {listing(theta_values.columns, 20)}, which do not match "
            f"the parameters {listing(names, 20)}. Give one column for each. To hold some and "
            "refit the rest, use estimator.fit.objective_at(frame)."
        )
    table = theta_values.iloc[:, [given.index(name) for name in wanted]].set_axis(names, axis=1)
    finite = np.isfinite(table.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float))
    if not finite.all():
        row, column = np.argwhere(~finite)[0]
        raise BadArgumentError(
            f"theta_values has {table.iloc[row, column]!r} for {names[column]} in the row "
            f"{table.index[row]}. Give finite numbers, or drop such rows with dropna()."
        )
    return table


def _first_stage_cost(campaign: MeshedCampaign, point: Point) -> float:
    total = 0.0
    for e, recording in enumerate(campaign.recordings):
        cost = recording.labeled.model.component(FIRST_COST)
        if cost is not None and not pyo.is_constant(getattr(cost, "expr", cost)):
            cost = campaign.copy_of_model(e, point)[0].component(FIRST_COST)
        total += 0.0 if cost is None else pyo.value(cost)
    return total / len(campaign.recordings)


def likelihood_thresholds(study: Study, optimum: float, alphas: Sequence[float]) -> pd.Series:
    """The objective below which parmest accepts a point, for each level."""
    count, size = study.variables.n_parameters, study.compiled.size
    faults = []
    if count != 2:
        faults.append(f"two parameters, where there are {count}")
    honest = study.compiled.honest_counts
    if size not in honest and not study.campaign.model.has_cost:
        faults.append(f"{size} measurements, one for each experiment, where there are {honest[0]}")
    if size <= 2 and not faults:
        faults.append(f"more than two experiments, where there are {size}")
    if faults:
        study.warn_once(
            "likelihood ratio",
            f"parmest's likelihood-ratio test assumes {', and '.join(faults)}, so its regions do "
            "not have the stated level. Use estimator.fit.likelihood_ratio(values) or "
            "estimator.fit.confidence_region(a, b).",
        )
    with np.errstate(all="ignore"):
        return pd.Series({a: optimum * (1 + stats.chi2.ppf(a, 2) / (size - 2)) for a in alphas})
