"""The tables and figures of the report, as HTML."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyestim.display import summaries
from pyestim.display.content import Block, Heading, Paragraph, Table, as_html, counted
from pyestim.display.numbers import number
from pyestim.display.plots.bootstrap import draw_bootstrap
from pyestim.display.plots.correlation import draw_correlation
from pyestim.display.plots.intervals import draw_intervals
from pyestim.display.plots.measurements import by_output, chosen_measurements, is_series
from pyestim.display.plots.profiles import draw_profiles
from pyestim.display.plots.residuals import draw_parity, draw_qq, draw_residuals
from pyestim.display.plots.trajectories import OVERLAID, draw_trajectories
from pyestim.display.report.page import figure_html
from pyestim.inference.snapshot import FIXED

if TYPE_CHECKING:
    from pyestim.results.checks import GoodnessOfFit
    from pyestim.results.fit import Fit
    from pyestim.results.profile import Profile
    from pyestim.results.resamples import Bootstrap

_LARGEST_MATRIX = 100  # Its 4,950 coefficients fill some twenty printed pages.
_STRONGEST = 200
_MOST_FIGURES = 5


def complete(blocks: Sequence[Block]) -> str:
    """Blocks with every row of their tables."""
    return as_html(blocks, "h3", complete=True) if blocks else ""


def estimates(fit: Fit, intervals: pd.DataFrame) -> str:
    snapshot = fit._snapshot
    blocks = summaries.interval_table(intervals, 0.95, snapshot.stderr)
    if np.isfinite(snapshot.stderr[np.array(snapshot.roles, dtype=str) != FIXED]).any():
        quantile = "normal" if snapshot.scale.known else "t"
        q = number(snapshot.scale.quantile(0.95), 4)
        blocks.append(
            Paragraph(
                f"Each interval is the estimate ± {q} standard errors ({quantile} distribution)."
            )
        )
    blocks += summaries.fit_facts(snapshot)
    if snapshot.settings["noise"]["kind"] == "PerOutput" and isinstance(snapshot.sigma, dict):
        rows = [(name, number(sigma, 4)) for name, sigma in snapshot.sigma.items()]
        blocks.append(Table(("output", "sigma"), rows, "<>"))
    return complete(blocks)


def correlations(fit: Fit) -> str:
    matrix = fit.correlation()
    count = int(np.isfinite(np.diag(matrix.to_numpy(dtype=float))).sum())
    if count < 2:
        return ""
    if count > _LARGEST_MATRIX:
        blocks = summaries.strongest_correlations(matrix, _STRONGEST)
        blocks.append(
            Paragraph("The whole matrix is too large for a page; fit.correlation() has it.")
        )
    else:
        columns = int(np.clip(90 // max(len(name) + 2 for name in matrix.index), 3, 9))
        blocks = summaries.strongest_correlations(matrix, 8) if count > 10 else []
        blocks += summaries.correlation_matrix(matrix, columns)
    if count == 2:
        return complete(blocks)
    caption = "Correlations of the estimates. Near ±1, the data barely separate two parameters."
    return figure_html(lambda canvas: draw_correlation(canvas, fit, None), caption) + complete(
        blocks
    )


def goodness(fit: Fit, tests: GoodnessOfFit | None) -> str:
    if tests is None:
        return complete([Paragraph("No test applies, as the objective is not a sum of squares.")])
    blocks, rows = summaries.goodness_summary(tests)[1:], fit.residuals
    if not fit._snapshot.is_perfect and rows["standardized"].notna().any():
        worst = rows.loc[rows["standardized"].abs().nlargest(5).index].set_index("experiment")
        if worst["index"].isna().all():
            worst = worst.drop(columns="index")
        else:
            worst["index"] = worst["index"].astype(object).where(worst["index"].notna(), "-")
        worst = worst.drop(columns="residual").rename(
            columns={"standardized": "standardized residual"}
        )
        blocks += [Heading("The largest residuals"), *summaries.frame_table(worst)]
    return complete(blocks)


def identifiability(fit: Fit) -> str:
    snapshot = fit._snapshot
    if all(role == FIXED for role in snapshot.roles):
        return ""
    if not snapshot.is_least_squares:
        return complete([Paragraph("Not analysed, as the objective is not a sum of squares.")])
    result = fit.identifiability()
    _, *table, summary = summaries.identifiability_summary(result)
    explanation = (
        f"The information has rank {result.rank} of {len(result.ranking)}, and a scaled condition "
        f"number of {number(result.condition_number, 3)}. The best determined parameter comes "
        "first. Independence is the share of its effect that those above it cannot mimic, and the "
        "relative error is its error if those below it were fixed."
    )
    return complete([summary, *table, Paragraph(explanation)])


def plots(fit: Fit) -> str:
    if not len(fit._snapshot.measured):
        return ""
    rows = chosen_measurements(fit, None, None, "report")
    figures = (
        *_trajectories(fit, rows),
        figure_html(
            lambda canvas: draw_parity(canvas, rows),
            "Predicted against measured values. A perfect fit lies on the line.",
        ),
        figure_html(
            lambda canvas: draw_residuals(canvas, fit, rows, None),
            "Residuals, measured minus predicted. They should scatter about zero with no pattern.",
        ),
        figure_html(
            lambda canvas: draw_qq(canvas, rows),
            "Normal Q-Q plot. Normal residuals follow the line.",
        ),
    )
    return "".join(figures)


def _trajectories(fit: Fit, rows: pd.DataFrame) -> Iterator[str]:
    """Many experiments go into several figures, so that each fits a printed page."""
    series = [name for name, own in by_output(rows).items() if is_series(own)]
    in_series = rows["output"].isin(series)
    positions = rows.loc[in_series, "position"].unique()
    step = OVERLAID * max(4 // math.ceil(max(len(series), 1) / 4), 1)
    parts = [rows]
    if len(positions) > step:
        starts = range(0, min(len(positions), _MOST_FIGURES * step), step)
        parts = [rows[in_series & rows["position"].isin(positions[k : k + step])] for k in starts]
        parts += [] if in_series.all() else [rows[~in_series]]
    for part in parts:
        draw = partial(draw_trajectories, fit=fit, rows=part, band="confidence", level=0.95)
        yield figure_html(draw, "The measurements and the fitted model.")
    if (left := len(positions) - _MOST_FIGURES * step) > 0:
        hint = "fit.plot.trajectories(experiments=...) draws any of them"
        yield complete([Paragraph(f"Not drawn: {counted(left, 'more experiment')}; {hint}.")])


def methods(fit: Fit, profile: Profile | None, bootstrap: Bootstrap | None) -> str:
    if (profile is None and bootstrap is None) or not fit._snapshot.names:
        return ""
    return figure_html(
        lambda canvas: draw_intervals(canvas, fit, None, None, profile, bootstrap, refit=False),
        "The intervals by each method. Close agreement supports the standard errors.",
    )


def profiles(fit: Fit, profile: Profile | None) -> str:
    if profile is None:
        return ""
    return complete(summaries.profile_summary(profile)[1:]) + figure_html(
        lambda canvas: draw_profiles(canvas, fit, profile, None),
        "How the fit worsens as one parameter is held and the others are refitted. The interval "
        "ends where the curve crosses the threshold.",
    )


def refits(fit: Fit, bootstrap: Bootstrap | None) -> str:
    if bootstrap is None:
        return ""
    return complete(summaries.bootstrap_summary(bootstrap)) + figure_html(
        lambda canvas: draw_bootstrap(canvas, fit, bootstrap, None),
        "The estimates from refitting resampled data.",
    )
