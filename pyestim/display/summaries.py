"""The content of each kind of result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyestim.display.content import Block, Heading, Paragraph, Table
from pyestim.display.numbers import number, to_precision
from pyestim.inference.snapshot import Snapshot

if TYPE_CHECKING:
    from pyestim.results.checks import GoodnessOfFit, Identifiability, LikelihoodRatio
    from pyestim.results.multistart import Multistart
    from pyestim.results.profile import Profile
    from pyestim.results.resamples import Bootstrap, LeaveOut

_MOST_ROWS = 60
_LARGEST_MATRIX = 10
_QUIET = ("ok", "found")


def counted(count: int, noun: str) -> str:
    """As in "1 experiment" and "2 experiments"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def fit_summary(
    snapshot: Snapshot, intervals: pd.DataFrame, correlation: pd.DataFrame
) -> list[Block]:
    """What `print(fit)` shows."""
    blocks = fit_facts(snapshot)
    if snapshot.names:
        blocks += interval_table(intervals, 0.95, snapshot.stderr)
        blocks += correlation_table(correlation)
    return blocks + findings(snapshot, intervals)


def fit_facts(snapshot: Snapshot) -> list[Block]:
    """The size of the problem, S, the noise and the likelihood."""
    dropped = f" ({snapshot.dropped} missing, dropped)" if snapshot.dropped else ""
    title = (
        f"Fit of {counted(sum(role != 'fixed' for role in snapshot.roles), 'parameter')} to "
        f"{counted(len(snapshot.measured), 'measurement')}{dropped} from "
        f"{counted(len(snapshot.experiments), 'experiment')}"
    )
    if snapshot.is_least_squares:
        facts = [
            ("Sum of squares", f"S = {number(snapshot.sse)}, dof = {snapshot.scale.dof}"),
            ("Noise", _noise(snapshot)),
        ]
    else:
        facts = [("Objective", number(snapshot.sse, 7))]
    if prior := snapshot.settings["prior"]:
        facts.append(("Prior", f"on {', '.join(prior['names'])}"))
    if snapshot.settings["linearize"]:
        facts.append(("Model", "linearised about the start"))
    if math.isfinite(snapshot.log_likelihood):
        values = (snapshot.log_likelihood, snapshot.aic, snapshot.bic)
        facts.append(("Log-likelihood", "{:.2f}, AIC = {:.2f}, BIC = {:.2f}".format(*values)))
    return [Heading(title), Table((), facts, "<<")]


def _noise(snapshot: Snapshot) -> str:
    noise, sigma = snapshot.settings["noise"], snapshot.sigma
    kind = noise["kind"]
    if isinstance(sigma, dict) and kind == "Power":
        how = "estimated" if noise["exponent"] is None else "given"
        return f"Power, sigma = {number(sigma['scale'], 4)} |y|^{number(sigma['exponent'], 3)} (exponent {how})"
    if isinstance(sigma, dict):
        each = [f"{name} {number(value, 3)}" for name, value in sigma.items()]
        return f"PerOutput, sigma: {', '.join(each[:8])}{', ...' if len(each) > 8 else ''}"
    if snapshot.scale.known:
        return f"{kind}, sigma as given"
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
    for i, (name, row) in enumerate(intervals.iloc[:_MOST_ROWS].iterrows()):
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
        remark = "" if row["status"] in _QUIET else row["status"]
        rows.append(
            [
                str(name),
                *to_precision(values, spread),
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
    table = Table(
        ["parameter", *numbers, *texts], rows, "<" + ">" * len(numbers) + "<" * len(texts)
    )
    return [table, *_more(len(intervals), "parameter")]


def _more(total: int, noun: str) -> list[Block]:
    extra = total - _MOST_ROWS
    return [Paragraph(f"... and {counted(extra, 'more ' + noun)}.")] if extra > 0 else []


def correlation_table(correlation: pd.DataFrame) -> list[Block]:
    """The lower half of the matrix, or for many parameters the strongest pairs."""
    kept = np.isfinite(np.diag(correlation))
    names, values = list(correlation.index[kept]), correlation.to_numpy()[np.ix_(kept, kept)]
    if len(names) < 2:
        return []

    def show(value: float) -> str:
        return f"{round(value, 3) + 0.0:.3f}" if abs(value) < 0.9995 else f"{value:.6f}"

    if len(names) <= _LARGEST_MATRIX and sum(max(len(name), 6) + 2 for name in names) <= 100:
        rows = [
            [names[i], *(show(values[i, j]) if j < i else "" for j in range(len(names) - 1))]
            for i in range(1, len(names))
        ]
        return [Table(["correlation", *names[:-1]], rows, "<" + ">" * (len(names) - 1))]
    first, second = np.triu_indices(len(names), 1)
    strongest = np.argsort(-np.abs(values[first, second]), kind="stable")[:8]
    rows = [
        [names[first[k]], names[second[k]], show(values[first[k], second[k]])] for k in strongest
    ]
    return [Table(["strongest correlations", "", ""], rows, "<<>")]


def findings(snapshot: Snapshot, intervals: pd.DataFrame) -> list[Block]:
    """The diagnostics, and a word on intervals that should not be taken as they stand."""
    blocks: list[Block] = [Paragraph(str(d), d.severity == "warning") for d in snapshot.diagnostics]
    if doubtful := doubtful_intervals(intervals):
        blocks.append(
            Paragraph(
                f"The linear approximation behind these intervals is poor for {', '.join(doubtful[:8])}"
                f"{' and others' if len(doubtful) > 8 else ''}. Report intervals('profile') instead.",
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
        return number(value, digits) if isinstance(value, float) else str(value)

    shown = frame.iloc[:_MOST_ROWS]
    rows = [[cell(value) for value in row] for row in shown.itertuples(name=None)]
    align = "".join(">" if pd.api.types.is_numeric_dtype(t) else "<" for t in frame.dtypes)
    header = [str(frame.index.name or ""), *map(str, frame.columns)]
    return [Table(header, rows, "<" + align), *_more(len(frame), noun)]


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
    worst = worst.assign(left_out=[", ".join(names) for names in worst["left_out"]])
    return [
        Heading(title),
        *interval_table(result.intervals(), 0.95, stderr),
        Heading("The sets that the rest predicts worst"),
        *frame_table(worst, digits=4),
        *_failures(result.failures),
    ]


def multistart_summary(result: Multistart) -> list[Block]:
    count = len(result.table)
    optima = "1 optimum" if count == 1 else f"{count} distinct optima"
    title = f"Multistart: {optima} from {counted(len(result.starts), 'start')}"
    return [Heading(title), *frame_table(result.table, digits=6), *_failures(result.failures)]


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
    return [
        Heading(title),
        *frame_table(result.ranking, "parameter", 3),
        Paragraph(result.summary, trouble),
    ]


def goodness_summary(result: GoodnessOfFit) -> list[Block]:
    return [
        Heading("Goodness of fit"),
        *(frame_table(result.table, digits=4) if len(result.table) else []),
        Paragraph(result.summary, result.adequate is False),
    ]
