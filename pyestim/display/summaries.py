"""The content of each kind of result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyestim.display.content import Block, Heading, Paragraph, Table, counted
from pyestim.display.numbers import number, to_precision
from pyestim.errors import listing
from pyestim.inference.snapshot import FIXED, Snapshot

if TYPE_CHECKING:
    from pyestim.results.checks import GoodnessOfFit, Identifiability, LikelihoodRatio
    from pyestim.results.multistart import Multistart
    from pyestim.results.profile import Profile
    from pyestim.results.resamples import Bootstrap, LeaveOut

_LARGEST_MATRIX = 10
_QUIET = ("ok", "found")
_TESTS = {
    "chi_squared": "chi-squared",
    "lack_of_fit": "lack of fit (F)",
    "normality": "normality",
    "runs": "runs of signs (z)",
}


def fit_summary(
    snapshot: Snapshot, intervals: pd.DataFrame, correlation: pd.DataFrame
) -> list[Block]:
    """What `print(fit)` shows."""
    blocks = [Heading(fit_title(snapshot)), *fit_facts(snapshot)]
    blocks += interval_table(intervals, 0.95, snapshot.stderr)
    blocks += correlation_table(correlation)
    return blocks + findings(snapshot, intervals)


def fit_title(snapshot: Snapshot) -> str:
    """The size of the problem."""
    dropped = f" ({snapshot.dropped} missing, dropped)" if snapshot.dropped else ""
    return (
        f"Fit of {counted(sum(role != 'fixed' for role in snapshot.roles), 'parameter')} to "
        f"{counted(len(snapshot.measured), 'measurement')}{dropped} from "
        f"{counted(len(snapshot.experiments), 'experiment')}"
    )


def fit_facts(snapshot: Snapshot) -> list[Block]:
    """S, the noise and the likelihood."""
    if snapshot.is_least_squares:
        facts = [
            ("Sum of squares", f"S = {number(snapshot.sse)}, dof = {snapshot.scale.dof}"),
            ("Noise", _noise(snapshot)),
        ]
    else:
        facts = [("Objective", number(snapshot.sse, 7))]
    if prior := snapshot.settings["prior"]:
        facts.append(("Prior", f"on {listing(prior['names'])}"))
    if snapshot.settings["linearize"]:
        facts.append(("Model", "linearised about the start"))
    if math.isfinite(snapshot.log_likelihood):
        values = (snapshot.log_likelihood, snapshot.aic, snapshot.bic)
        facts.append(("Log-likelihood", "{:.2f}, AIC = {:.2f}, BIC = {:.2f}".format(*values)))
    return [Table((), facts, "<<")]


def _noise(snapshot: Snapshot) -> str:
    noise, sigma = snapshot.settings["noise"], snapshot.sigma
    kind = noise["kind"]
    if isinstance(sigma, dict) and kind == "Power":
        how = "estimated" if noise["exponent"] is None else "given"
        law = f"{number(sigma['scale'], 4)} |y|^{number(sigma['exponent'], 3)}"
        return f"Power, sigma = {law} (exponent {how})"
    if isinstance(sigma, dict):
        each = [f"{name} {number(value, 3)}" for name, value in sigma.items()]
        return f"PerOutput, sigma: {', '.join(each[:8])}{', ...' if len(each) > 8 else ''}"
    if snapshot.scale.known:
        return f"{kind}, sigma as given"
    if math.isnan(sigma):
        return f"{kind}, sigma cannot be estimated"
    if kind == "Constant":
        return f"Constant, sigma = {number(sigma, 4)} (estimated)"
    given = "what the objective's weights imply" if snapshot.settings["objective"] else "as given"
    return f"{kind}, sigma = {number(sigma, 4)} times {given}"


def interval_table(
    intervals: pd.DataFrame, level: float, stderr: np.ndarray | None = None
) -> list[Block]:
    """Estimates with their intervals, and with their standard errors if those are given."""
    units = "unit" in intervals
    remarks = not intervals["status"].isin(_QUIET).all()
    rows = []
    for i, (name, row) in enumerate(intervals.iterrows()):
        gaps = [
            g for g in (row["estimate"] - row["lower"], row["upper"] - row["estimate"]) if g > 0
        ]
        spread = min(gaps, default=math.nan) / 2 if stderr is None else stderr[i]
        values = [
            row["estimate"],
            *([] if stderr is None else [stderr[i]]),
            row["lower"],
            row["upper"],
        ]
        cells = to_precision(values, spread)
        if row["status"] == FIXED:  # It has no interval, rather than a very narrow one.
            cells[1:] = ["-"] * (len(cells) - 1)
        remark = "" if row["status"] in _QUIET else row["status"]
        rows.append(
            [
                str(name),
                *cells,
                *[row.get("unit")] * units,
                *[remark] * remarks,
            ]
        )
    numbers = [
        "estimate",
        *["std. error"] * (stderr is not None),
        f"{100 * level:g}% lower",
        f"{100 * level:g}% upper",
    ]
    texts = ["unit"] * units + ["note"] * remarks
    align = "<" + ">" * len(numbers) + "<" * len(texts)
    return [Table(["parameter", *numbers, *texts], rows, align, "parameter")] if rows else []


def correlation_table(correlation: pd.DataFrame) -> list[Block]:
    """The lower half of the matrix, or if that is too wide the strongest pairs."""
    names = _correlated(correlation).index
    if len(names) <= _LARGEST_MATRIX and sum(max(len(name), 6) + 2 for name in names) <= 100:
        return correlation_matrix(correlation, _LARGEST_MATRIX)
    return strongest_correlations(correlation, 8)


def correlation_matrix(correlation: pd.DataFrame, columns: int) -> list[Block]:
    """The lower half of the matrix, as tables of so many columns."""
    kept = _correlated(correlation)
    names, values = list(kept.index), kept.to_numpy()
    tables: list[Block] = []
    for first in range(0, len(names) - 1, columns):
        shown = range(first, min(first + columns, len(names) - 1))
        rows = [
            [names[i], *(_coefficient(values[i, j]) if j < i else "" for j in shown)]
            for i in range(first + 1, len(names))
        ]
        header = ["correlation", *(names[j] for j in shown)]
        tables.append(Table(header, rows, "<" + ">" * len(shown)))
    return tables


def strongest_correlations(correlation: pd.DataFrame, most: int) -> list[Block]:
    """The pairs of parameters that are most correlated."""
    kept = _correlated(correlation)
    names, (first, second) = list(kept.index), np.triu_indices(len(kept), 1)
    values = kept.to_numpy()[first, second]
    strongest = np.argsort(-np.abs(values), kind="stable")[:most]
    rows = [[names[first[k]], names[second[k]], _coefficient(values[k])] for k in strongest]
    lead = f"strongest {len(rows)} of {len(values)} pairs" if len(values) > most else "parameter"
    return [Table([lead, "with", "correlation"], rows, "<<>")] if rows else []


def _correlated(correlation: pd.DataFrame) -> pd.DataFrame:
    kept = np.isfinite(np.diag(correlation.to_numpy(dtype=float)))
    return correlation.loc[kept, kept]


def _coefficient(value: float) -> str:
    return f"{round(value, 3) + 0.0:.3f}" if abs(value) < 0.9995 else f"{value:.6f}"


def findings(snapshot: Snapshot, intervals: pd.DataFrame) -> list[Block]:
    """The diagnostics, and a word on intervals that should not be taken as they stand."""
    blocks: list[Block] = [Paragraph(str(d), d.severity == "warning") for d in snapshot.diagnostics]
    if doubtful := doubtful_intervals(intervals):
        blocks.append(
            Paragraph(
                "The linear approximation behind these intervals is poor for "
                f"{listing(doubtful)}. Report intervals('profile') instead.",
                warning=True,
            )
        )
    return blocks


def doubtful_intervals(intervals: pd.DataFrame) -> list[str]:
    """The parameters whose asymptotic interval is finite but misleading."""
    return list(intervals.index[intervals["status"].isin(("nonlinear", "crosses a limit"))])


def frame_table(frame: pd.DataFrame, noun: str = "row", digits: int = 5) -> list[Block]:
    """Any DataFrame, with its index as the first column."""

    def cell(value: object) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if isinstance(value, tuple):
            return ", ".join(map(str, value))
        return number(value, digits) if isinstance(value, float) else str(value)

    rows = [[cell(value) for value in row] for row in frame.itertuples(name=None)]
    align = "".join(">" if pd.api.types.is_numeric_dtype(t) else "<" for t in frame.dtypes)
    header = [str(frame.index.name or ""), *map(str, frame.columns)]
    return [Table(header, rows, "<" + align, noun)] if rows else []


def _failures(failures: Mapping[str, int]) -> list[Block]:
    causes = ", ".join(f"{count} {cause}" for cause, count in failures.items())
    return [Paragraph(f"Left out because they did not finish: {causes}.", True)] if failures else []


def profile_summary(profile: Profile) -> list[Block]:
    blocks = [Heading("Profile likelihood"), *interval_table(profile.intervals(), profile.level)]
    if (better := profile.better_optimum) is not None:
        start = ", ".join(f"{name!r}: {value:.8g}" for name, value in better.items())
        blocks.append(
            Paragraph(f"A better optimum was met. Fit again with start={{{start}}}.", True)
        )
    return blocks


def bootstrap_summary(bootstrap: Bootstrap) -> list[Block]:
    title = f"{bootstrap.kind.capitalize()} bootstrap, {counted(len(bootstrap.theta), 'refit')}"
    stderr = np.sqrt(np.diag(bootstrap.covariance()))
    return [
        Heading(title),
        *interval_table(bootstrap.intervals(), 0.95, stderr),
        *_failures(bootstrap.failures),
    ]


def leave_out_summary(result: LeaveOut) -> list[Block]:
    title = f"Leaving out {counted(result.n, 'experiment')}, {counted(len(result.theta), 'refit')}"
    stderr = np.sqrt(np.diag(result.covariance()))
    worst = result.prediction_error.sort_values("rmse", ascending=False).head(5)
    worst = worst.set_index("left_out").rename(index=listing, columns={"sse": "S"})
    return [
        Heading(title),
        *interval_table(result.intervals(), 0.95, stderr),
        Heading("The sets that the rest predicts worst"),
        *frame_table(worst.rename_axis("left out"), digits=4),
        *_failures(result.failures),
    ]


def multistart_summary(result: Multistart) -> list[Block]:
    count = len(result.table)
    optima = "1 optimum" if count == 1 else f"{count} distinct optima"
    title = f"Multistart: {optima} from {counted(len(result.starts), 'start')}"
    table = result.table
    table.columns = [
        *table.columns[:-2],
        "S" if result.best._snapshot.is_least_squares else "objective",
        "starts",
    ]
    blocks = [Heading(title), *frame_table(table, digits=6), *_failures(result.failures)]
    if table.iloc[0, -1] == 1 and len(result.starts) > 1:
        advice = "Only one start reached the best optimum, so more starts may find a better one."
        blocks.append(Paragraph(advice, True))
    return blocks


def likelihood_ratio_summary(test: LikelihoodRatio) -> list[Block]:
    held = ", ".join(f"{name} = {number(value, 6)}" for name, value in test.held.items())
    facts = [(test.distribution, number(test.statistic)), ("p-value", number(test.p_value, 4))]
    return [Heading(f"Likelihood-ratio test of {held}"), Table((), facts, "<<")]


def identifiability_summary(result: Identifiability) -> list[Block]:
    title = (
        f"Identifiability: rank {result.rank} of {len(result.ranking)}, condition number "
        f"{number(result.condition_number, 3)}"
    )
    trouble = bool(result.to_fix)
    ranking = result.ranking.rename(columns={"relative_error": "relative error"})
    return [
        Heading(title),
        *frame_table(ranking, "parameter", 3),
        Paragraph(result.summary, trouble),
    ]


def goodness_summary(result: GoodnessOfFit) -> list[Block]:
    rows = [
        [
            _TESTS.get(name, name),
            number(statistic, 4),
            "-" if pd.isna(dof) else ", ".join(str(int(n)) for n in np.atleast_1d(dof)),
            number(p_value, 3),
        ]
        for name, statistic, dof, p_value in result.table.itertuples(name=None)
    ]
    return [
        Heading("Goodness of fit"),
        *([Table(["test", "statistic", "dof", "p-value"], rows, "<>>>")] if rows else []),
        Paragraph(result.summary, result.adequate is False),
    ]
