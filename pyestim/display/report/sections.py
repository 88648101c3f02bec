"""The tables and figures of the report, as HTML."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyestim.display.plots.canvas import Canvas
from pyestim.display.plots.draws import choose_for_bootstrap, draw_bootstrap, draw_pairs
from pyestim.display.plots.intervals import choose_for_profiles, draw_intervals, draw_profiles
from pyestim.display.plots.measurements import by_output, is_series
from pyestim.display.plots.parameters import choose_panels, free_parameters
from pyestim.display.plots.region import draw_correlation
from pyestim.display.plots.residuals import draw_parity, draw_qq, draw_residuals
from pyestim.display.plots.trajectories import OVERLAID, Curves, draw_trajectories
from pyestim.display.report.page import figure_html
from pyestim.display.summary import fit_facts, unsearched_pairs
from pyestim.records import FIXED, Snapshot, describe_distribution
from pyestim.results.base import content_of
from pyestim.results.checks import GoodnessOfFit, Identifiability
from pyestim.results.profile import Profile
from pyestim.results.resamples import Bootstrap
from pyestim.results.tables import correlation_frame, residual_table, run_table
from pyestim.text.content import Block, Heading, Paragraph, Table, as_html, counted
from pyestim.text.numbers import number
from pyestim.text.tables import frame_table, interval_table, lower_triangle, strongest_correlations

_LARGEST_MATRIX = 100  # Its 4,950 coefficients fill some twenty printed pages.
_STRONGEST = 200
_MOST_FIGURES = 5


def tables_html(blocks: Sequence[Block]) -> str:
    """Blocks with every row of their tables."""
    return as_html(blocks, "h3", complete=True) if blocks else ""


def estimates_html(snapshot: Snapshot, intervals: pd.DataFrame) -> str:
    blocks = interval_table(intervals, 0.95, snapshot.stderr)
    if np.isfinite(snapshot.stderr[np.array(snapshot.roles, dtype=str) != FIXED]).any():
        quantile = "normal" if snapshot.scale.known else "t"
        q = number(snapshot.scale.quantile(0.95), 4)
        text = f"Each interval is the estimate ± {q} standard errors ({quantile} distribution)."
        if (snapshot.dof != snapshot.scale.dof).any() and not snapshot.scale.known:
            text = "Each interval uses t on its own degrees of freedom, by Satterthwaite's method."
        blocks.append(Paragraph(text))
    blocks += fit_facts(snapshot)
    if snapshot.noise_estimates:
        pairs = snapshot.noise_estimates.items()
        rows = [(name, *(number(x, 4) for x in values)) for name, values in pairs]
        blocks.append(Table(("noise parameter", "estimate", "std. error"), rows, "<>>"))
    if snapshot.in_runs:
        blocks += [Heading("The values in each run"), *frame_table(run_table(snapshot))]
    return tables_html(blocks)


def correlations_html(snapshot: Snapshot) -> str:
    matrix = correlation_frame(snapshot)
    count = int(np.isfinite(np.diag(matrix.to_numpy(dtype=float))).sum())
    if count < 2:
        return ""
    if count > _LARGEST_MATRIX:
        blocks = strongest_correlations(matrix, _STRONGEST)
        text = "The whole matrix is too large for a page; fit.correlation() has it."
        blocks += [*unsearched_pairs(snapshot), Paragraph(text)]
    else:
        columns = int(np.clip(90 // max(len(name) + 2 for name in matrix.index), 3, 9))
        blocks = strongest_correlations(matrix, 8) if count > 10 else []
        blocks += lower_triangle(matrix, columns)
    if count == 2:
        return tables_html(blocks)
    caption = "Correlations of the estimates. Near ±1, the data barely separate two parameters."
    return figure_html(caption, draw_correlation, snapshot, None) + tables_html(blocks)


def goodness_html(snapshot: Snapshot, tests: GoodnessOfFit | None) -> str:
    if tests is None:
        text = "No test applies, as the objective is not a sum of squares."
        return tables_html([Paragraph(text)])
    blocks, rows = content_of(tests)[1:], residual_table(snapshot)
    if not snapshot.is_perfect and rows["standardized"].notna().any():
        worst = rows.loc[rows["standardized"].abs().nlargest(5).index].set_index("experiment")
        if worst["index"].isna().all():
            worst = worst.drop(columns="index")
        else:
            worst["index"] = worst["index"].astype(object).where(worst["index"].notna(), "-")
        worst = worst.drop(columns="residual")
        worst = worst.rename(columns={"standardized": "standardized residual"})
        blocks += [Heading("The largest residuals"), *frame_table(worst)]
    return tables_html(blocks)


def identifiability_html(snapshot: Snapshot, result: Identifiability | None) -> str:
    if all(role == FIXED for role in snapshot.roles):
        return ""
    if result is None and snapshot.is_least_squares:
        text = "Not analysed for so many parameters; fit.identifiability() does that."
        return tables_html([Paragraph(text)])
    if result is None:
        return tables_html([Paragraph("Not analysed, as the objective is not a sum of squares.")])
    _, *table, summary = content_of(result)
    explanation = (
        f"The information has rank {result.rank} of {len(result.ranking)}, and a scaled condition "
        f"number of {number(result.condition_number, 3)}. The best determined parameter comes "
        "first. Independence is the share of its effect that those above it cannot mimic, and the "
        "relative error is its error if those below it were fixed."
    )
    return tables_html([summary, *table, Paragraph(explanation)])


def plots_html(snapshot: Snapshot, rows: pd.DataFrame, curves: Curves) -> str:
    figures: dict[str, Callable[..., None]] = {
        "Predicted against measured values. A perfect fit lies on the line.": draw_parity,
        "Residuals, measured minus predicted. They should scatter about zero with no "
        "pattern.": draw_residuals,
        "Normal Q-Q plot. Normal residuals follow the line.": draw_qq,
    }
    others = (figure_html(text, draw, rows) for text, draw in figures.items())
    return "".join([*_trajectories(snapshot, rows, curves), *others])


def trajectory_figures(rows: pd.DataFrame) -> tuple[list[pd.DataFrame], int]:
    """The rows of each figure, so that it fits a printed page; and the experiments left over."""
    series = [name for name, frame in by_output(rows).items() if is_series(frame)]
    in_series = rows["output"].isin(series)
    positions = rows.loc[in_series, "position"].unique()
    step = OVERLAID * max(4 // math.ceil(max(len(series), 1) / 4), 1)
    parts = [rows]
    if len(positions) > step:
        starts = range(0, min(len(positions), _MOST_FIGURES * step), step)
        parts = [rows[in_series & rows["position"].isin(positions[k : k + step])] for k in starts]
        parts += [] if in_series.all() else [rows[~in_series]]
    return parts, len(positions) - _MOST_FIGURES * step


def _trajectories(snapshot: Snapshot, rows: pd.DataFrame, curves: Curves) -> Iterator[str]:
    parts, left = trajectory_figures(rows)
    for part in parts:
        caption = "The measurements and the fitted model."
        yield figure_html(caption, draw_trajectories, snapshot, part, curves)
    if left > 0:
        hint = "fit.plot.trajectories(experiments=...) draws any of them"
        yield tables_html([Paragraph(f"Not drawn: {counted(left, 'more experiment')}; {hint}.")])


def methods_html(
    snapshot: Snapshot, level: float, intervals: Mapping[str, pd.DataFrame | None]
) -> str:
    def draw(canvas: Canvas) -> None:
        chosen = choose_panels(canvas, snapshot, free_parameters(snapshot, None, "report"))
        draw_intervals(canvas, snapshot, chosen, level, intervals)

    caption = "The intervals by each method. Close agreement supports the standard errors."
    several = sum(table is not None for table in intervals.values()) > 1
    return figure_html(caption, draw) if several and snapshot.names else ""


def profiles_html(snapshot: Snapshot, profile: Profile) -> str:
    def draw(canvas: Canvas) -> None:
        chosen = choose_for_profiles(canvas, snapshot, profile, None)
        draw_profiles(canvas, snapshot, profile, chosen)

    caption = (
        "How the fit worsens as one parameter is held and the others are refitted. The interval "
        "ends where the curve crosses the threshold."
    )
    return tables_html(content_of(profile)[1:]) + figure_html(caption, draw)


def refits_html(snapshot: Snapshot, bootstrap: Bootstrap) -> str:
    def draw(canvas: Canvas) -> None:
        draw_bootstrap(canvas, snapshot, bootstrap, choose_for_bootstrap(canvas, snapshot, None))

    caption = "The estimates from refitting resampled data."
    return tables_html(content_of(bootstrap)) + figure_html(caption, draw)


def posterior_html(
    snapshot: Snapshot, summary: Sequence[Block], theta: pd.DataFrame, intervals: pd.DataFrame
) -> str:
    caption = (
        "Draws from the posterior, which rests on the bounds and any prior as well as on the data."
    )
    return tables_html(summary) + figure_html(caption, draw_pairs, snapshot, theta, intervals, None)


def settings_html(snapshot: Snapshot) -> str:
    """What someone needs to repeat a fit: its arguments, starts, bounds and versions."""
    settings = snapshot.settings
    facts = [
        ("Noise model", _noise(settings["noise"])),
        *([("Random parameters", ", ".join(settings["random"]))] if settings["random"] else []),
        ("Objective", settings["objective"] or "weighted sum of squares"),
        ("Linearised", "yes" if settings["linearize"] else "no"),
        ("Solver", settings["solver"] or "built in"),
        ("Solver options", _arguments(settings["options"]) or "default"),
        ("Versions", ", ".join(f"{name} {version}" for name, version in snapshot.versions.items())),
    ]
    blocks: list[Block] = [Table((), facts, "<<")]
    if snapshot.names:
        blocks += [Heading("Parameters"), _parameters(snapshot)]
    counts = Counter(snapshot.experiment.tolist())
    rows = [(name, str(counts[e])) for e, name in enumerate(snapshot.experiments)]
    blocks += [Heading("Experiments"), Table(("experiment", "measurements"), rows, "<>")]
    return tables_html(blocks)


def _noise(record: dict[str, Any]) -> str:
    arguments = {name: value for name, value in record.items() if name != "kind"}
    if "models" in arguments:
        return "; ".join(
            f"{_noise(inner)} for {', '.join(names)}" for names, inner in record["models"]
        )
    if arguments.get("base"):
        arguments["base"] = _noise(arguments["base"])
    return f"{record['kind']}({_arguments(arguments)})"


def _arguments(values: dict[str, Any]) -> str:
    return ", ".join(
        f"{name}={'<matrix>' if isinstance(value, list | dict) else value}"
        for name, value in values.items()
    )


def _parameters(snapshot: Snapshot) -> Table:
    columns = {
        "start": [number(value, 8) for value in snapshot.parameters.start],
        "lower bound": [number(value, 8) for value in snapshot.parameters.lower],
        "upper bound": [number(value, 8) for value in snapshot.parameters.upper],
    }
    if logs := set(snapshot.settings["log_scale"]):
        columns["log scale"] = ["yes" if name in logs else "no" for name in snapshot.names]
    if (prior := snapshot.settings["prior"]) and "distributions" in prior:
        pairs = zip(prior["names"], prior["distributions"], strict=True)
        found = ((j, each) for name, each in pairs for j in snapshot.parameters.find(name, ""))
        kinds = {j: describe_distribution(density) for j, density in found}
        columns["prior"] = [kinds.get(j, "-") for j in range(len(snapshot.names))]
    elif prior:
        deviations = [math.sqrt(float(row[k])) for k, row in enumerate(prior["covariance"])]
        for title, values in (("prior mean", prior["mean"]), ("prior std. dev.", deviations)):
            given = dict(zip(prior["names"], values, strict=True))
            columns[title] = [number(float(given.get(n, math.nan)), 6) for n in snapshot.names]
    rows = list(zip(snapshot.names, *columns.values(), strict=True))
    return Table(["parameter", *columns], rows, "<" + ">" * len(columns))
