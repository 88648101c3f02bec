"""Reads numbers that are known only at the user's mesh points as a function of time.

Values that change smoothly are samples of a curve, and are interpolated. Any other change is a
step, which is also how a finite-difference scheme takes it.
"""

import itertools
from functools import partial

import numpy as np
from scipy import interpolate

from pyestim.meshing.axes import Axis
from pyestim.support.arrays import Floats, Mask
from pyestim.support.tolerances import ROUND_OFF

_SMOOTH = 0.5  # A curve's slopes change in all by less than this share of their size.
_STRAIGHT = 1e-4  # the relative change of slope that Pyomo's rounding of the points can make
_SHORTEST_CURVE = 3  # intervals; fewer changes in a row are steps


class Signal:
    """One such function. It notes its jumps and kinks on the axis."""

    def __init__(self, axis: Axis, times: Floats, values: Floats) -> None:
        self._values, self._curves = values, []
        changes = np.abs(np.diff(values)) > ROUND_OFF * np.abs(values).max()
        # Where each value gives way to the next.
        self._switches = times[1:].copy()
        bounds = np.flatnonzero(np.diff(changes, prepend=False, append=False)).reshape(-1, 2)
        for first, last in bounds:
            x, y = times[first : last + 1], values[first : last + 1]
            slopes = np.diff(y) / np.diff(x)
            bends = np.abs(np.diff(slopes))
            if len(slopes) < _SHORTEST_CURVE or bends.sum() > _SMOOTH * np.abs(slopes).sum():
                steps = [step_time(axis, *pair) for pair in itertools.pairwise(x)]
                self._switches[first:last] = steps
                axis.jumps.update(self._switches[first:last].tolist())
                continue
            corners = bends > _STRAIGHT * np.abs(slopes).max()
            straight = corners.mean() < 1 / 3
            curve = partial(np.interp, xp=x, fp=y) if straight else interpolate.CubicSpline(x, y)
            low, high = -np.inf if first == 0 else x[0], np.inf if last == len(times) - 1 else x[-1]
            self._curves.append((low, high, curve))
            axis.kinks.update([x[0], x[-1]] if not straight else [x[0], x[-1], *x[1:-1][corners]])

    def __call__(self, times: Floats) -> Floats:
        values = self._values[np.searchsorted(self._switches, times)]
        for low, high, curve in self._curves:
            inside = (times >= low) & (times <= high)
            values[inside] = curve(times[inside])
        return values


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


def resampled(axis: Axis, times: Floats, values: Floats, position: int, at: Floats) -> Floats:
    """An array whose dimension at `position` runs over `times`, at other times instead."""
    lines = np.moveaxis(values, position, -1)
    flat = lines.reshape(-1, len(times))
    result = np.repeat(flat[:, :1], len(at), axis=1)
    done: dict[bytes, Floats] = {}
    for i in np.flatnonzero(varies(flat)):
        if (key := flat[i].tobytes()) not in done:
            done[key] = Signal(axis, times, flat[i])(at)
        result[i] = done[key]
    return np.moveaxis(result.reshape(*lines.shape[:-1], len(at)), -1, position)


def varies(lines: Floats) -> Mask:
    """Whether the values along the last dimension differ."""
    return np.ptp(lines, axis=-1) > ROUND_OFF * np.abs(lines).max(axis=-1)
