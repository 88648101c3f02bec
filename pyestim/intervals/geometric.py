"""Geometric intervals (Moolgavkar and Venzon 1987), integrated by Runge-Kutta steps.

A path follows the direction in which a parameter is uncertain, while that changes along the way.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.integrate import RK45

from pyestim.accuracy.driver import Support
from pyestim.accuracy.refinement import Fitted
from pyestim.accuracy.supports import checked, location_support
from pyestim.estimation.decomposition import decompose_by_blocks, square_root
from pyestim.estimation.estimate import Estimate
from pyestim.matrices import Bordered
from pyestim.model.model import Point
from pyestim.optimize.linearization import Linearization
from pyestim.records import AT_BOUND, FAILED, FOUND, INTERRUPTED, OPEN
from pyestim.results.profile import sided_intervals
from pyestim.results.tables import OFF_MESH, remarked
from pyestim.support.arrays import Floats, Mask
from pyestim.support.errors import ArgumentError, listing
from pyestim.support.runner import Execution, run_in_batches
from pyestim.support.tolerances import END_PRECISION

_UNDEFINED = "undefined"
_MOST_STEPS = 200  # A smooth path takes under ten.
_NEAR_ZERO = 1e-3  # of its error: the least size that a parameter is taken to have
_ESCAPING = 1e3  # times the speed at the start
_DRAWN_AT = np.linspace(0, 1, 21)
_CHECKED = slice(None, 0, -5)  # the points of a path that are tried on a finer mesh


@dataclass(frozen=True)
class Path:
    """One side of one interval: the decisions at each value of t."""

    t: Floats
    decisions: Floats
    end: float
    status: str


def geometric_intervals(
    fitted: Fitted, chosen: Sequence[int], q: Floats, execution: Execution
) -> pd.DataFrame:
    """The ends of the paths."""
    estimate, (paths, off) = fitted.estimate, _paths(fitted, chosen, q, execution)
    sides = {j: ([p.end for p in pair], [p.status for p in pair]) for j, pair in paths.items()}
    found = sided_intervals(estimate.variables, estimate.theta, chosen, sides, "geometric")
    return found.assign(status=remarked(found["status"], OFF_MESH, np.isin(chosen, off)))


def geometric_paths(
    fitted: Fitted, chosen: Sequence[int], q: Floats, execution: Execution
) -> pd.DataFrame:
    """All parameters along each path."""
    names, keys, rows = fitted.estimate.variables.parameters, [], []
    for j, pair in _paths(fitted, chosen, q, execution)[0].items():
        for side, path in zip(("lower", "upper"), pair, strict=True):
            keys += [(names[j], side, t) for t in path.t]
            rows += list(path.decisions[:, : len(names)])
    index = pd.MultiIndex.from_tuples(keys, names=["parameter", "side", "t"])
    return pd.DataFrame(rows, index=index, columns=names).sort_index()


def _paths(
    fitted: Fitted, chosen: Sequence[int], q: Floats, execution: Execution
) -> tuple[dict[int, list[Path]], list[int]]:
    """The two paths of each chosen parameter that is not fixed, and those with a mesh error."""
    estimate = fitted.estimate
    estimate.require_scale("A geometric interval")
    if not estimate.objective.is_reducible or estimate.information.binding:
        raise ArgumentError(
            "Geometric intervals need a least-squares fit that no constraint holds back, with at "
            "most 200 free variables. Use intervals('profile')."
        )
    free = [j for j in chosen if estimate.variables.movable[j]]
    jobs = [(j, sign * q[j]) for j in free for sign in (-1, 1)]
    missing = Path(np.empty(0), np.empty((0, len(estimate.variables))), math.nan, INTERRUPTED)

    def follow_all(on: Estimate) -> list[Path]:
        found = run_in_batches(_follow_each, on, jobs, 1, execution, "Geometric paths")
        return [path or missing for path in found]

    _, paths, verdict = checked(fitted, follow_all, _support)
    owners = np.repeat(np.repeat(free, 2), [len(path.decisions[_CHECKED]) for path in paths])
    off = np.unique(owners[verdict.points_off]).tolist()
    names = listing(estimate.variables.names[j] for j in off)
    verdict.warn(f"the geometric paths of {names}", unless=fitted.has_warned)
    return {j: paths[2 * k : 2 * k + 2] for k, j in enumerate(free)}, off


def _support(fitted: Fitted, paths: list[Path]) -> Support:
    points = [Point(decisions, ()) for path in paths for decisions in path.decisions[_CHECKED]]
    return location_support(fitted, points, (), any(p.status == INTERRUPTED for p in paths))


def _follow_each(estimate: Estimate, jobs: list[tuple[int, float]]) -> list[Path]:
    return [_follow(estimate, *job) for job in jobs]


def _basis(local: Linearization, moving: Mask, rank: int | None = None) -> Bordered:
    """Times its transpose, the inverse of JᵀJ. A `rank` keeps that of the border along a path."""
    root = square_root(local.jacobian, (group.outputs for group in local.objective.model.groups))
    return decompose_by_blocks(root, moving, rank=rank)[0]


def _follow(estimate: Estimate, j: int, speed: float) -> Path:
    variables, origin, here = estimate.variables, estimate.solution.point.decisions, estimate.local
    bound = (variables.upper if speed > 0 else variables.lower)[j]
    times, points = [0.0], [origin]

    def finish(status: str, end: float) -> Path:
        return Path(np.array(times), np.array(points), float(end), status)

    if origin[j] == bound:
        return finish(AT_BOUND, bound)
    if estimate.information.at_bound[j]:
        return finish(_UNDEFINED, math.nan)  # The method assumes that S is level at the start.
    if estimate.information.undetermined[j]:
        return finish(OPEN if math.isinf(bound) else AT_BOUND, bound)
    moving = (origin > variables.lower) & (origin < variables.upper)
    basis, scale = _basis(here, moving), math.sqrt(estimate.scale.variance)
    # The path needs one direction at least, which only blocks could give in place of the border.
    rank = max(basis.blocks.shared, 1) if here.jacobian.blocks.is_whole else basis.blocks.shared

    def velocity(_: float, decisions: Floats) -> Floats:
        nonlocal here
        moved = here.moved_to(decisions) if np.isfinite(decisions).all() else None
        if moved is None or not np.isfinite(moved.jacobian.values).all():
            return np.full(len(decisions), np.nan)  # The integrator shortens its step.
        here = moved
        root = _basis(moved, moving, rank)
        row = root.rows([j]).dense[0]
        return speed * scale * root.times(row) / np.linalg.norm(row)

    stderr = scale * basis.row_lengths
    sizes = np.minimum(stderr, np.abs(origin) + _NEAR_ZERO * stderr)
    precision = END_PRECISION * np.where(stderr > 0, sizes, 1.0)
    stepper = None
    for _ in range(_MOST_STEPS):
        if stepper is None:
            start, first = times[-1], min(0.5, 1 - times[-1])
            tolerances = (END_PRECISION, precision)
            stepper = RK45(velocity, start, points[-1], 1.0, 1.0, *tolerances, first_step=first)
        if not np.isfinite(stepper.f).all() or stepper.step() is not None:
            break
        t, decisions, between = stepper.t, stepper.y, stepper.dense_output()
        edge = variables.clip(decisions)
        if len(crossed := np.flatnonzero(edge != decisions)):
            # A parameter that reaches its bound stays there, and the rest go on.
            t, first_out = min((_crossing(stepper, int(i), edge[i]), i) for i in crossed)
            decisions = variables.clip(between(t))
            decisions[first_out], moving[first_out], stepper = edge[first_out], False, None
        if math.isinf(here.constrained_value):
            return finish(_UNDEFINED, math.nan)
        drawn = _DRAWN_AT[(times[-1] < _DRAWN_AT) & (t > _DRAWN_AT)].tolist()
        times += [*drawn, t]
        points += [*map(between, drawn), decisions]
        if not moving[j]:
            return finish(AT_BOUND, decisions[j])
        if t >= 1:
            return finish(FOUND, decisions[j])
        # A path that escapes to infinity in finite time would stall the integrator on its way.
        if stepper is not None and stepper.step_size < 1 / _ESCAPING:
            escaping = np.abs(stepper.f) > _ESCAPING * abs(speed) * stderr
            if escaping[j]:
                return finish(OPEN if math.isinf(bound) else AT_BOUND, bound)
            ahead = np.where(stepper.f > 0, variables.upper, variables.lower)
            if (escaping & np.isinf(ahead)).any():
                return finish(_UNDEFINED, math.nan)
    return finish(FAILED, math.nan)


def _crossing(stepper: RK45, i: int, edge: float) -> float:
    path = stepper.dense_output()
    return float(optimize.brentq(lambda t: path(t)[i] - edge, stepper.t_old, stepper.t))
