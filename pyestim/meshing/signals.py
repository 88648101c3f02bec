"""Reads numbers that are known only at the user's mesh points as a function of time.

Values that change smoothly are samples of a curve, and are interpolated. Any other change is a
step, which is also how a finite-difference scheme takes it. Collocation has no steps within an
element, so there a rough series is joined by straight lines.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import interpolate

from pyestim.meshing.axes import Axis
from pyestim.support.arrays import Floats, Mask
from pyestim.support.tolerances import ROUND_OFF

_GENTLE = 0.5  # A short curve's slopes change in all by less than this share of their size.
_PREDICTABLE = 0.35  # of a long curve's changes: how far its values lie off their neighbours' cubic
_STRAIGHT = 1e-4  # the relative change of slope that Pyomo's rounding of the points can make
_STANDS_OUT = 4.0  # times the changes of slope beside it: a step in the middle of a curve
_SHORTEST_CURVE = 3  # intervals; fewer changes in a row are steps


class Signal:
    """One such function. It notes its jumps and kinks on the axis, and its name if it is rough."""

    def __init__(self, name: str, axis: Axis, times: Floats, values: Floats) -> None:
        self._values, self._curves = values, []
        changes = np.abs(np.diff(values)) > ROUND_OFF * np.abs(values).max()
        around = sliding_window_view(np.pad(changes, 2), 5) if len(changes) else np.empty((0, 5))
        is_curve = changes | (around.sum(axis=1) == 4)  # Two samples may straddle a peak.
        is_curve &= ~_steps_in_curves(times, values)
        joined = np.zeros(len(changes), dtype=bool)
        # Where each value gives way to the next, unless a curve joins them.
        self._switches = times[1:].copy()
        self._switches[changes] = [step_time(axis, *times[i : i + 2]) for i in changes.nonzero()[0]]
        ends = np.concatenate([[-np.inf], np.where(changes, self._switches, np.nan), [np.inf]])
        bounds = np.flatnonzero(np.diff(is_curve, prepend=False, append=False)).reshape(-1, 2)
        for first, last in bounds[np.diff(bounds)[:, 0] >= _SHORTEST_CURVE]:
            x, y = times[first : last + 1], values[first : last + 1]
            slopes = np.diff(y) / np.diff(x)
            corners = np.abs(np.diff(slopes)) > _STRAIGHT * np.abs(slopes).max()
            is_smooth, is_straight = _is_smooth(x, y), corners.mean() < 1 / 3
            if not is_smooth:
                axis.rough.add(name)
                if axis.info.get("ncp", 1) == 1:
                    continue
            joined[first:last] = True
            degree, kinks = 1, x[1:-1][corners].tolist()
            if is_smooth and not is_straight:
                degree, kinks = 5 if 2 * _misses(x, y, 5) < _misses(x, y, 3) else 3, []
            low, high = np.fmin(ends[first], x[0]), np.fmax(ends[last + 1], x[-1])
            self._curves.append((low, high, interpolate.make_interp_spline(x, y, degree)))
            axis.kinks.update([x[0], x[-1], *kinks])
        axis.jumps.update(self._switches[changes & ~joined].tolist())
        is_new = changes & ~joined & (self._switches == times[1:])
        axis.new_at.setdefault(name, set()).update(self._switches[is_new].tolist())

    def __call__(self, times: Floats) -> Floats:
        values = self._values[np.searchsorted(self._switches, times)]
        for low, high, curve in self._curves:
            inside = (times > low) & (times <= high)
            values[inside] = curve(times[inside])
        return values


def _steps_in_curves(times: Floats, values: Floats) -> Mask:
    """The intervals whose slope is far above or below those on both sides of it."""
    slopes = np.diff(values) / np.diff(times)
    if len(slopes) < 5:
        return np.zeros(len(slopes), dtype=bool)
    far_left, left, right, far_right = sliding_window_view(np.diff(slopes), 4).T
    usual = np.maximum(np.abs(far_left), np.abs(far_right)) + _STRAIGHT * np.abs(slopes).max()
    is_spike = (left * right < 0) & (np.minimum(np.abs(left), np.abs(right)) > _STANDS_OUT * usual)
    return np.pad(is_spike, 2)


def _is_smooth(times: Floats, values: Floats) -> bool:
    slopes = np.diff(values) / np.diff(times)
    if np.abs(np.diff(slopes)).sum() <= _GENTLE * np.abs(slopes).sum():
        return True
    return _misses(times, values, 3) <= _PREDICTABLE * np.abs(np.diff(values)).mean()


def _misses(times: Floats, values: Floats, degree: int) -> float:
    """How far the values lie off a polynomial through their neighbours, on average."""
    if len(values) <= (count := degree + 2):
        return np.inf
    x, y = (sliding_window_view(each, count) for each in (times, values))
    weights = 1 / (x[:, :, None] - x[:, None, :] + np.eye(count)).prod(axis=2)
    return float(np.abs((weights * y).sum(axis=1) / weights[:, count // 2]).mean())


def step_time(axis: Axis, before: float, after: float) -> float:
    """Which of two neighbouring points a step between them is at.

    That is an edge of an element rather than a collocation point, and a much rounder number rather
    than the other. Failing that, it is where the user's scheme has it.
    """
    if "tau_points" in axis.info:
        on_edge = [time in axis.info["edges"] for time in (before, after)]
        if on_edge[0] != on_edge[1]:
            return before if on_edge[0] else after
    digits = [len(f"{time:.12e}".split("e")[0].rstrip("0")) for time in (before, after)]
    if abs(digits[0] - digits[1]) > 1:
        return before if digits[0] < digits[1] else after
    return after if axis.is_forward else before


def resampled(
    name: str, axis: Axis, times: Floats, values: Floats, position: int, at: Floats
) -> Floats:
    """An array whose dimension at `position` runs over `times`, at other times instead."""
    lines = np.moveaxis(values, position, -1)
    flat = lines.reshape(-1, len(times))
    result = np.repeat(flat[:, :1], len(at), axis=1)
    done: dict[bytes, Floats] = {}
    for i in np.flatnonzero(varies(flat)):
        if (key := flat[i].tobytes()) not in done:
            done[key] = Signal(name, axis, times, flat[i])(at)
        result[i] = done[key]
    return np.moveaxis(result.reshape(*lines.shape[:-1], len(at)), -1, position)


def varies(lines: Floats) -> Mask:
    """Whether the values along the last dimension differ."""
    return np.ptp(lines, axis=-1) > ROUND_OFF * np.abs(lines).max(axis=-1)
