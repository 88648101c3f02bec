"""Names the constraints and variables that may be at fault when a model misbehaves."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from pyestim.frontend.campaign import Campaign
from pyestim.frontend.recording import Recording
from pyestim.model.evaluator import Evaluator
from pyestim.model.model import Point
from pyestim.model.operators import DIVIDE, POWER, POWER_OF_POSITIVE
from pyestim.model.partition import incidence
from pyestim.support.arrays import ratio
from pyestim.support.errors import FitError, listing
from pyestim.support.tolerances import ON_BOUND, ROUND_OFF, TAKES_PART

_VIOLATED = 1e-8  # a share of a constraint's terms that a converged solve would not leave
_LARGEST_DENSE_BLOCK = 2000  # A larger SVD takes too long for an error message.
_MOST_NAMES = 50
_TINY, _TELLING = 1e-5, 1e-3  # the largest token floor; the share of a state at which it is none
# What can go wrong in an operation, and how to prevent it.
_ROOT = ("a root or power of zero or less", "add a small constant under the root or power")
_LOG = ("a log of zero or less", "keep the log's argument above zero")
_QUOTIENT = ("a division by zero", "keep the denominator from vanishing")
_OVERFLOW = ("an overflow", "bound the exponent")
_FAULTS = {
    **dict.fromkeys(["sqrt", POWER, POWER_OF_POSITIVE], _ROOT),
    **dict.fromkeys(["log", "log10"], _LOG),
    DIVIDE: _QUOTIENT,
    **dict.fromkeys(["exp", "sinh", "cosh"], _OVERFLOW),
}
_OTHER_FAULT = ("a function outside its domain, or an overflow", "keep its argument in range")


class Unevaluable(NamedTuple):
    """Rows that are not finite, and in sentences what their operations allow as the cause."""

    experiment: str
    rows: list[str]
    cause: str
    remedy: str


def _explained(operations: set[Any]) -> tuple[str, str]:
    inverse = {DIVIDE for op in operations if isinstance(op, int) and op < 0}
    faults = dict.fromkeys(fault for op, fault in _FAULTS.items() if op in operations | inverse)
    causes, remedies = zip(*(faults or [_OTHER_FAULT]), strict=True)
    return f"Look there for {', or '.join(causes)}.", f"To mend it, {', or '.join(remedies)}."


@np.errstate(all="ignore")
def unevaluable(campaign: Campaign, point: Point) -> Unevaluable | None:
    """The first experiment with rows that are not finite at `point`, and those rows."""
    for g, group in enumerate(campaign.model.groups):
        system = group.equations.system
        z = system.settle_lifted(campaign.model.columns(point, g), group.everyone)
        values, entries = system.linearize(z, group.everyone)
        for broken in (~np.isfinite(values), ~np.isfinite(system.sum_rows(entries))):
            for row in np.flatnonzero(broken.any(axis=1))[:1]:
                recording = campaign.recordings[group.experiments[row]]
                rows = np.sort(system.row_order[broken[row]]).tolist()
                operations = system.failing_operations(z[[row]], np.array([row]))
                others = dict.fromkeys(map(recording.row_name, rows[:_MOST_NAMES]))
                names = recording.constraint_names(rows) or list(others)
                return Unevaluable(recording.name, names, *_explained(operations))
    return None


@np.errstate(all="ignore")
def violations(campaign: Campaign, point: Point, most: int = 5) -> dict[str, float]:
    """The constraints that are furthest from holding, relative to their terms."""
    found = []
    for g, group in enumerate(campaign.model.groups):
        equations, z = group.equations, campaign.model.columns(point, g)
        values, entries = group.equations.system.linearize(z, group.everyone)
        sizes = equations.term_sizes(z, group.everyone, entries, equations.typical(point.states[g]))
        excess = values[:, : group.equations.check_rows.stop].copy()
        checks = equations.check_rows
        excess[:, checks] -= np.clip(values[:, checks], group.check_lower, group.check_upper)
        share = np.abs(excess) / np.fmax(sizes[:, : group.n_limits], np.abs(excess))
        share = np.where(excess == 0, 0.0, np.nan_to_num(share, nan=2.0))
        for flat in np.argsort(-share, axis=None)[:most]:
            row, k = divmod(int(flat), share.shape[1])
            if share[row, k] > _VIOLATED:
                recording = campaign.recordings[group.experiments[row]]
                name = recording.row_name(group.equations.system.row_order[k])
                found.append((share[row, k], f"{recording.name}:{name}", float(excess[row, k])))
    return {name: value for _, name, value in sorted(found, reverse=True)[:most]}


@np.errstate(all="ignore")
def dependent_parts(
    campaign: Campaign, point: Point, experiment: int
) -> tuple[list[str], list[str]]:
    """The constraints and variables in the first singular block of the equations."""
    g, row = campaign.model.locations[experiment]
    group, recording = campaign.model.groups[g], campaign.recordings[experiment]
    system, which = group.equations.system, np.array([row])
    entries = system.linearize(campaign.model.columns(point, g)[which], which)[1]
    matrix = group.equations.by_states.matrix(entries)
    for start, stop in itertools.pairwise(group.equations.square.blocks):
        rows = columns = np.arange(start, stop)
        if stop - start > _LARGEST_DENSE_BLOCK:
            break  # too large to look into
        block = matrix[start:stop, start:stop].toarray()
        block *= ratio(1.0, np.abs(block).max(axis=0))
        left, values, right = np.linalg.svd(block * ratio(1.0, np.abs(block).max(axis=1))[:, None])
        if values[-1] <= ROUND_OFF:
            rows = rows[np.abs(left[:, -1]) > TAKES_PART]
            columns = columns[np.abs(right[-1]) > TAKES_PART]
            break
    rows, columns = system.row_order[rows].tolist(), system.column_order[columns].tolist()
    return recording.constraint_names(rows), recording.variable_names(columns)


def states_on_bounds(campaign: Campaign, point: Point, most: int = 5) -> list[str]:
    """States at a bound, which may be what keeps the constraints from holding."""
    names: list[str] = []
    for group, states in zip(campaign.model.groups, point.states, strict=True):
        gap = np.minimum(states - group.lower, group.upper - states)
        for row, k in np.argwhere(gap <= ON_BOUND * group.typical(states))[:most]:
            recording = campaign.recordings[group.experiments[row]]
            names.append(
                f"{recording.name}:{recording.shown_column(group.equations.system.column_order[k])}"
            )
    return names[:most]


def unfixed_suspects(group: Evaluator, recording: Recording) -> list[str]:
    """Unmeasured states that could be the free variable in place of the one chosen.

    Fixing any variable of the under-determined part would make the model square. Those that no
    equation gives explicitly are the likely culprits; the ones nearest the top of the model come
    first, since a flowsheet keeps its design variables above its state blocks.
    """
    system, size = group.equations.system, group.n_states
    pattern = incidence(system.layout)[system.row_order[:size]][:, system.column_order]
    rows, columns = pattern.nonzero()
    source = system.n_columns  # One node stands for all the free variables.
    columns = np.where(columns >= system.n_columns - group.n_free, source, columns)
    graph = sparse.csr_array((np.ones(len(rows)), (columns, rows)), (source + 1, source + 1))
    reached = csgraph.breadth_first_order(graph, source, return_predecessors=False)[1:]
    explicit = set(pattern.indices[pattern.data == 1].tolist())
    measured = {id(reading.expression) for reading in recording.measured}
    columns = system.column_order[[state for state in reached.tolist() if state not in explicit]]
    variables = [found for c in columns if (found := recording.variable(c)) is not None]
    names = [str(variable.name) for variable in variables if id(variable) not in measured]
    return sorted(names, key=lambda name: name.count("]."))


def fit_error(campaign: Campaign, point: Point, status: str, cause: str, advice: str) -> FitError:
    """The error for a solve that ended at `point`, with whatever is amiss there."""
    names = campaign.variables.parameters
    theta = pd.Series(point.decisions[: len(names)], index=names)
    broken = violations(campaign, point)
    lines = [f"The fit failed. {cause}"]
    if broken:
        worst = ", ".join(f"{name} (off by {value:.3g})" for name, value in broken.items())
        lines.append(f"Worst constraints, as experiment:constraint: {worst}.")
    if resting := states_on_bounds(campaign, point):
        lines.append(f"Variables on their bounds: {listing(resting)}.")
    last = listing(f"{name} = {value:.6g}" for name, value in theta.items())
    lines += [f"Last point: {last or 'no parameters'}.", advice]
    return FitError("\n".join(lines), status, theta, broken)


def floors_that_matter(campaign: Campaign, point: Point) -> list[str]:
    """States below a floor that was taken for zero, though their solved values are as small."""
    sizes: dict[str, float] = {}
    passed: list[tuple[str, str, float]] = []
    if not any((states < _TINY).any() for states in point.states):
        return []
    for group, states in zip(campaign.model.groups, point.states, strict=True):
        square = group.equations.square
        starts = np.flatnonzero(np.diff(square.family[square.sequence])) + 1
        for members in np.split(group.equations.square.sequence, starts) if group.n_states else ():
            values = states[:, members]
            row, k = np.unravel_index(values.argmin(), values.shape)
            recording = campaign.recordings[group.experiments[row]]
            variable = recording.variable(group.equations.system.column_order[members[k]])
            if variable is None or not variable.is_variable_type():
                continue
            component = variable.parent_component().name
            is_fraction = variable.ub is not None and round(variable.ub, 1) == 1
            sizes[component] = max(sizes.get(component, 1.0 * is_fraction), np.abs(values).max())
            if group.lower[row, members[k]] == 0 <= values[row, k] < (variable.lb or 0):
                passed.append((f"{recording.name}:{variable.name}", component, variable.lb))
    return [name for name, component, floor in passed if floor > _TELLING * sizes[component]]
