"""Geometric intervals: follow the covariance's own direction while it changes along the way."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.integrate import RK45

from pyestim.arrays import Array
from pyestim.errors import ArgumentError
from pyestim.inference.estimate import Estimate
from pyestim.inference.information import decompose
from pyestim.inference.runner import INTERRUPTED, Execution, run
from pyestim.inference.tracing import BOUND, FAILED, FOUND, OPEN
from pyestim.solve.driver import is_reducible
from pyestim.solve.reduced import Linearized, breaks_limits

_UNDEFINED = "undefined"
_MOST_STEPS = 200
_ESCAPING = 1e3  # times the speed at the start
_DRAWN_AT = np.linspace(0, 1, 21)


@dataclass(frozen=True)
class Path:
    """One side of one interval: the inputs at each value of t."""

    t: Array
    inputs: Array
    end: float
    status: str


def geometric_paths(
    estimate: Estimate, parameters: Sequence[int], q: float, execution: Execution
) -> list[tuple[Path, Path]]:
    """The lower and the upper path of each parameter."""
    if not is_reducible(estimate.problem) or estimate.information.binding:
        raise ArgumentError(
            "Geometric intervals need a least-squares fit that no constraint holds back, with at "
            "most 200 free variables. Use intervals('profile')."
        )
    jobs = [(j, sign * q) for j in parameters for sign in (-1, 1)]
    results = run(_follow, estimate, jobs, execution, "Geometric paths", [1] * len(jobs))
    missing = Path(np.empty(0), np.empty((0, estimate.problem.n_inputs)), math.nan, INTERRUPTED)
    paths = [path or missing for path in results]
    return list(zip(paths[::2], paths[1::2], strict=True))


def _follow(estimate: Estimate, job: tuple[int, float]) -> Path:
    j, speed = job
    task, origin, here = estimate.task, estimate.solution.point.inputs, estimate.information.local
    bound = (task.upper if speed > 0 else task.lower)[j]
    times, points = [0.0], [origin]

    def finish(status: str, end: float) -> Path:
        return Path(np.array(times), np.array(points), float(end), status)

    if origin[j] == bound:
        return finish(BOUND, bound)
    if estimate.information.at_bound[j]:
        return finish(_UNDEFINED, math.nan)  # The method assumes that S is level at the start.
    if estimate.information.undetermined[j]:
        return finish(OPEN if math.isinf(bound) else BOUND, bound)
    moving = (origin > task.lower) & (origin < task.upper)
    basis, null, _ = decompose(here.jacobian, moving)
    deficiency, scale = null.shape[1], math.sqrt(estimate.scale.variance)

    def velocity(_: float, inputs: Array) -> Array:
        nonlocal here
        moved = here.moved_to(inputs) if np.isfinite(inputs).all() else None
        if moved is None or not np.isfinite(moved.jacobian).all():
            return np.full(len(inputs), np.nan)  # The integrator shortens its step.
        here = moved
        root = decompose(moved.jacobian, moving, rank=max(int(moving.sum()) - deficiency, 1))[0]
        return speed * scale * (root @ root[j]) / np.linalg.norm(root[j])

    stderr = scale * np.linalg.norm(basis, axis=1)
    precision = 1e-7 * np.where(stderr > 0, np.minimum(stderr, np.abs(origin) + 1e-3 * stderr), 1.0)
    stepper = None
    for _ in range(_MOST_STEPS):
        if stepper is None:
            start, first = times[-1], min(0.5, 1 - times[-1])
            stepper = RK45(velocity, start, points[-1], 1.0, 1.0, 1e-7, precision, first_step=first)
        if not np.isfinite(stepper.f).all() or stepper.step() is not None:
            break
        t, inputs, between = stepper.t, stepper.y, stepper.dense_output()
        edge = np.clip(inputs, task.lower, task.upper)
        if len(crossed := np.flatnonzero(edge != inputs)):
            # A parameter that reaches its bound stays there, and the rest go on.
            t, first_out = min((_crossing(stepper, int(i), edge[i]), i) for i in crossed)
            inputs = np.clip(between(t), task.lower, task.upper)
            inputs[first_out], moving[first_out], stepper = edge[first_out], False, None
        if not _within_limits(here):
            return finish(_UNDEFINED, math.nan)
        drawn = _DRAWN_AT[(times[-1] < _DRAWN_AT) & (t > _DRAWN_AT)].tolist()
        times += [*drawn, t]
        points += [*map(between, drawn), inputs]
        if not moving[j]:
            return finish(BOUND, inputs[j])
        if t >= 1:
            return finish(FOUND, inputs[j])
        # A path that escapes to infinity in finite time would stall the integrator on its way.
        if stepper is not None and stepper.step_size < 1 / _ESCAPING:
            escaping = np.abs(stepper.f) > _ESCAPING * abs(speed) * stderr
            if escaping[j]:
                return finish(OPEN if math.isinf(bound) else BOUND, bound)
            if (escaping & np.isinf(np.where(stepper.f > 0, task.upper, task.lower))).any():
                return finish(_UNDEFINED, math.nan)
    return finish(FAILED, math.nan)


def _within_limits(local: Linearized) -> bool:
    return not any(
        breaks_limits(t.group, t.z, t.which, t.slopes.rows).any() for t in local.tangents.values()
    )


def _crossing(stepper: RK45, i: int, edge: float) -> float:
    path = stepper.dense_output()
    return float(optimize.brentq(lambda t: path(t)[i] - edge, stepper.t_old, stepper.t))
