"""The results of tests: likelihood ratio, goodness of fit and identifiability."""

from __future__ import annotations

import math
from dataclasses import dataclass

import pandas as pd

from pyestim.display.content import Block
from pyestim.display.summaries import (
    goodness_summary,
    identifiability_summary,
    likelihood_ratio_summary,
)
from pyestim.errors import ArgumentError
from pyestim.inference import goodness
from pyestim.inference.goodness import Outcome
from pyestim.inference.identifiability import analyse_identifiability
from pyestim.inference.snapshot import FIXED, Snapshot
from pyestim.results.base import Result, square_frame

_SIGNIFICANCE = 0.05
_MEANINGS = {
    "chi_squared": "the residuals are larger than the given σ allows",
    "lack_of_fit": "the model misses by more than the replicates scatter",
    "normality": "the residuals are not normal, so look for outliers or try another noise model",
    "runs": "the signs of the residuals follow a pattern",
}


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatio(Result):
    """A test of given values for some parameters.

    Attributes:
        statistic: χ² if the noise scale is known, otherwise F.
        dof: How many parameters are held.
        p_value: Below 0.05, the values are outside the 95% confidence region.
        distribution: The reference distribution, such as "F(1, 4)".
        held: The values that were tested.
        theta: All parameters, with the others refitted.
    """

    statistic: float
    dof: int
    p_value: float
    distribution: str
    held: pd.Series
    theta: pd.Series

    def _content(self) -> list[Block]:
        return likelihood_ratio_summary(self)


@dataclass(frozen=True, eq=False, repr=False)
class GoodnessOfFit(Result):
    """Tests of the residuals.

    Each has `statistic`, `dof` and `p_value`, or is None if it does not apply.

    Attributes:
        chi_squared: S against the labelled σ. It needs a known noise scale.
        lack_of_fit: The F test against the scatter of replicates.
        normality: Shapiro-Wilk, or D'Agostino-Pearson beyond 5,000 measurements.
        runs: The runs test of the residuals' signs.
    """

    chi_squared: Outcome | None
    lack_of_fit: Outcome | None
    normality: Outcome | None
    runs: Outcome | None

    def _applied(self) -> dict[str, Outcome]:
        return {name: test for name in _MEANINGS if (test := getattr(self, name)) is not None}

    @property
    def table(self) -> pd.DataFrame:
        """A row for each test that applies."""
        tests = self._applied()
        columns = {
            "statistic": [test.statistic for test in tests.values()],
            "dof": pd.array(
                [math.nan if t.dof is None else t.dof for t in tests.values()] + [None], object
            )[:-1],
            "p_value": [test.p_value for test in tests.values()],
        }
        return pd.DataFrame(columns, index=pd.Index(list(tests), name="test"))

    def _rejected(self) -> list[str]:
        tests = self._applied()
        return [name for name, test in tests.items() if test.p_value < _SIGNIFICANCE / len(tests)]

    @property
    def adequate(self) -> bool | None:
        """Whether the tests together pass at the 5% level (Bonferroni); None if none applies."""
        return not self._rejected() if self._applied() else None

    @property
    def summary(self) -> str:
        """The verdict in words."""
        if self.adequate is None:
            return "No test applies: there are too few residuals, or they are only round-off."
        if rejected := self._rejected():
            return (
                f"The model or its noise is in doubt: {'; '.join(_MEANINGS[n] for n in rejected)}."
            )
        weak = self.chi_squared is None and self.lack_of_fit is None
        tests = self._applied()
        hints = [_MEANINGS[name] for name, test in tests.items() if test.p_value < _SIGNIFICANCE]
        return (
            "Taken together, the tests find no fault at the 5% level."
            + "".join(f" One alone suggests that {hint}." for hint in hints)
            + " Without a known σ or replicates, the size of the residuals is not tested." * weak
        )

    def _content(self) -> list[Block]:
        return goodness_summary(self)


@dataclass(frozen=True, eq=False, repr=False)
class Identifiability(Result):
    """How well the data separate the parameters that are not fixed.

    Attributes:
        information: The information matrix, JᵀWJ/s² plus the prior's, in the parameters' units.
        rank: Its numerical rank.
        condition_number: Of the information scaled to a unit diagonal.
        eigenvalues: Of that scaled matrix, largest first.
        eigenvectors: A column for each eigenvalue.
        ranking: The parameters by orthogonalised sensitivity, best first. `independence` is the
            share of a parameter's effect that those above it cannot mimic, and `relative_error`
            its error if those below it were fixed.
        to_fix: The parameters to fix so that the rest are determined.
        summary: The findings in words.
    """

    information: pd.DataFrame
    rank: int
    condition_number: float
    eigenvalues: pd.Series
    eigenvectors: pd.DataFrame
    ranking: pd.DataFrame
    to_fix: tuple[str, ...]
    summary: str

    def _content(self) -> list[Block]:
        return identifiability_summary(self)


def _require_residuals(snapshot: Snapshot, what: str) -> None:
    if not snapshot.is_least_squares:
        raise ArgumentError(
            f"{what} needs residuals, and the objective is not a sum of squares. Fit the labelled "
            "outputs without objective=."
        )


def make_goodness_of_fit(snapshot: Snapshot) -> GoodnessOfFit:
    """Run every test that applies."""
    _require_residuals(snapshot, "goodness_of_fit()")
    tests = (goodness.chi_squared, goodness.lack_of_fit, goodness.normality, goodness.runs)
    return GoodnessOfFit(*(test(snapshot) for test in tests))


def make_identifiability(snapshot: Snapshot) -> Identifiability:
    """Analyse the information matrix, and label the parts."""
    _require_residuals(snapshot, "identifiability()")
    if all(role == FIXED for role in snapshot.roles):
        raise ArgumentError("identifiability() needs a parameter that is not fixed.")
    found = analyse_identifiability(snapshot)
    ordered = pd.Index([found.names[i] for i in found.order], name="parameter")
    columns = {
        "independence": found.independence,
        "relative_error": found.relative_error,
        "fix": found.fix,
    }
    regular = found.rank == len(found.names)
    return Identifiability(
        information=square_frame(found.names, found.information),
        rank=found.rank,
        condition_number=float(found.eigenvalues[0] / found.eigenvalues[-1])
        if regular
        else math.inf,
        eigenvalues=pd.Series(found.eigenvalues),
        eigenvectors=pd.DataFrame(found.eigenvectors, index=found.names),
        ranking=pd.DataFrame(columns, index=ordered),
        to_fix=tuple(ordered[found.fix]),
        summary=" ".join(found.findings),
    )
