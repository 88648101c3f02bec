"""The results of the checks of a fit: goodness of fit and identifiability."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyestim.results.base import Result
from pyestim.support.errors import listing
from pyestim.text.content import Block, Heading, Paragraph, Table
from pyestim.text.numbers import number
from pyestim.text.tables import frame_table

SIGNIFICANCE = 0.05
_MEANINGS = {
    "chi_squared": "the residuals are larger than the given σ allows",
    "lack_of_fit": "the model misses by more than the replicates scatter",
    "normality": "the residuals are not normal, so look for outliers or try another noise model",
    "runs": "the signs of the residuals follow a pattern",
}
_TITLES = {
    "chi_squared": "chi-squared",
    "lack_of_fit": "lack of fit (F)",
    "runs": "runs of signs (z)",
}


@dataclass(frozen=True)
class Outcome:
    """The outcome of a statistical test. `dof` is a pair for an F test, and None if it has none."""

    statistic: float
    dof: int | tuple[int, int] | None
    p_value: float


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
        return [name for name, test in tests.items() if test.p_value < SIGNIFICANCE / len(tests)]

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
            reasons = "; ".join(_MEANINGS[name] for name in rejected)
            return f"The model or its noise is in doubt: {reasons}."
        weak = self.chi_squared is None and self.lack_of_fit is None
        tests = self._applied()
        hints = [_MEANINGS[name] for name, test in tests.items() if test.p_value < SIGNIFICANCE]
        return (
            "Taken together, the tests find no fault at the 5% level."
            + "".join(f" One alone suggests that {hint}." for hint in hints)
            + " Without a known σ or replicates, the size of the residuals is not tested." * weak
        )

    def _content(self) -> list[Block]:
        rows = []
        for name, test in self._applied().items():
            dof = "-" if test.dof is None else listing(np.atleast_1d(test.dof))
            title = _TITLES.get(name, name)
            rows.append([title, number(test.statistic, 4), dof, number(test.p_value, 3)])
        tables = [Table(["test", "statistic", "dof", "p-value"], rows, "<>>>")] if rows else []
        return [
            Heading("Goodness of fit"),
            *tables,
            Paragraph(self.summary, self.adequate is False),
        ]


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
        condition = number(self.condition_number, 3)
        rank = f"rank {self.rank} of {len(self.ranking)}"
        title = f"Identifiability: {rank}, condition number {condition}"
        ranking = self.ranking.rename(columns={"relative_error": "relative error"})
        summary = Paragraph(self.summary, bool(self.to_fix))
        return [Heading(title), *frame_table(ranking, "parameter", 3), summary]
