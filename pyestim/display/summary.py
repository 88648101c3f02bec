"""The summary of a fit."""

import math

import pandas as pd

from pyestim.records import Snapshot
from pyestim.results.tables import MOST_CORRELATED, correlation_frame
from pyestim.support.errors import listing
from pyestim.text.content import Block, Heading, Paragraph, Table, counted
from pyestim.text.numbers import number
from pyestim.text.tables import correlation_table, interval_table


def fit_summary(snapshot: Snapshot, intervals: pd.DataFrame) -> list[Block]:
    """What `print(fit)` shows."""
    blocks = [Heading(fit_title(snapshot)), *fit_facts(snapshot)]
    blocks += interval_table(intervals, 0.95, snapshot.stderr)
    blocks += correlation_table(correlation_frame(snapshot)) + unsearched_pairs(snapshot)
    return blocks + findings(snapshot, intervals)


def unsearched_pairs(snapshot: Snapshot) -> list[Block]:
    if len(snapshot.theta) <= MOST_CORRELATED:
        return []
    text = f"These pairs are among {MOST_CORRELATED} of the parameters, shared ones first."
    return [Paragraph(text)]


def fit_title(snapshot: Snapshot) -> str:
    """The size of the problem."""
    dropped = f" ({snapshot.dropped} missing, dropped)" if snapshot.dropped else ""
    dropped += f" ({count} censored)" if (count := (snapshot.side != 0).sum()) else ""
    return (
        f"Fit of {counted(sum(role != 'fixed' for role in snapshot.roles), 'parameter')} to "
        f"{counted(len(snapshot.measured), 'measurement')}{dropped} from "
        f"{counted(len(snapshot.experiments), 'experiment')}"
    )


def fit_facts(snapshot: Snapshot) -> list[Block]:
    """S, the noise and the likelihood."""
    if snapshot.is_least_squares:
        squares = f"S = {number(snapshot.sse)}, dof = {snapshot.scale.dof}"
        facts = [("Sum of squares", squares), ("Noise", snapshot.noise)]
    else:
        facts = [("Objective", number(snapshot.sse, 7))]
    if between := snapshot.between_runs:
        logs = snapshot.settings["log_scale"]
        each = (f"{f'log {n}' if n in logs else n}: sd = {sd:.4g}" for n, sd in between.items())
        facts.append(("Between runs", listing(each)))
    if prior := snapshot.settings["prior"]:
        facts.append(("Prior", f"on {listing(prior['names'])}"))
    if snapshot.settings["linearize"]:
        facts.append(("Model", "linearised about the start"))
    if math.isfinite(snapshot.log_likelihood):
        values = (snapshot.log_likelihood, snapshot.aic, snapshot.bic)
        facts.append(("Log-likelihood", "{:.2f}, AIC = {:.2f}, BIC = {:.2f}".format(*values)))
    return [Table((), facts, "<<")]


def findings(snapshot: Snapshot, intervals: pd.DataFrame) -> list[Block]:
    """The diagnostics, and a word on intervals that should not be taken as they stand."""
    blocks: list[Block] = [Paragraph(str(d), d.severity == "warning") for d in snapshot.diagnostics]
    if doubtful := doubtful_intervals(intervals):
        reason = f"The linear approximation behind these intervals is poor for {listing(doubtful)}."
        blocks.append(Paragraph(f"{reason} Report intervals('profile') instead.", warning=True))
    return blocks


def doubtful_intervals(intervals: pd.DataFrame) -> list[str]:
    """The parameters whose asymptotic interval is finite but misleading."""
    return list(intervals.index[intervals["status"].isin(("nonlinear", "crosses a limit"))])
