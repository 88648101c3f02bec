"""Finds where a row jumps along an axis, and where a mesh needs edges to see all that it does."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pyestim.meshing.axes import Axis
from pyestim.support.arrays import Floats, ratio
from pyestim.support.tolerances import HAIR

MOST_SWITCHES = 5000
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples are spread evenly, and are no round numbers.
_EARLY_TIMES = 12  # each a quarter of the one before, for a run that spans decades
_LEAST_JUMP = 1e-5  # of a number's range. Refinement takes care of a smaller one.
_UNEXPECTED = 0.25  # the share of a change that its neighbours' slopes do not explain
_SPREAD_OUT = 8  # A change that bisecting has cut by this factor is no jump.
_SEEN = 0.02  # of a number's range: what a cubic may miss within an element of a first mesh
_CUBIC = 4  # coefficients


class Sample(NamedTuple):
    """A row at one time: its form, and all the numbers in it that no variable affects."""

    form: Hashable
    numbers: tuple[float, ...]

    def distance(self, other: Sample) -> float:
        if self.form != other.form:
            return np.inf
        pairs = zip(self.numbers, other.numbers, strict=True)
        return sum(abs(one - another) for one, another in pairs if one != another)


class Features(NamedTuple):
    jumps: list[float]
    edges: list[float]


class TooManySwitchesError(Exception):
    pass


def spread_times(axis: Axis, count: int, turn: int = 0) -> Floats:
    """Evenly spaced times at which nothing is meant to happen. Each turn has others."""
    offset = (turn + 1) * _GOLDEN % 1
    return axis.points[0] + axis.length * (np.arange(count) + offset) / count


def hair_at(axis: Axis, time: float) -> float:
    """A distance that no mesh resolves, and round-off does."""
    return max(HAIR * (time - axis.points[0]), 4 * float(np.spacing(abs(time))))


def survey(
    sample: Callable[[float], Sample], axis: Axis, hints: Iterable[float], count: int
) -> Features:
    """From `count` even samples, and from those on either side of each hint."""
    return _Survey(sample, axis, sorted(filter(axis.is_inside, hints)), count).features()


class _Survey:
    def __init__(
        self, sample: Callable[[float], Sample], axis: Axis, hints: list[float], count: int
    ) -> None:
        self._sample, self._axis, self._hints = sample, axis, np.array(hints)
        start, end = axis.points[[0, -1]].tolist()
        early = start + axis.length / count * _GOLDEN * 0.25 ** np.arange(1, _EARLY_TIMES)
        beside = [hint + side * hair_at(axis, hint) for hint in hints for side in (-1, 1)]
        times = [*spread_times(axis, count).tolist(), *early.tolist(), *beside]
        times.append(end - hair_at(axis, end))
        self._samples = {time: sample(time) for time in times if axis.is_inside(time)}
        self._most = len(self._samples) + 40 * MOST_SWITCHES
        self._ranges: dict[Hashable, Floats] = {}
        self._measure()

    def _measure(self) -> None:
        by_form: dict[Hashable, list[tuple[float, ...]]] = {}
        for form, numbers in self._samples.values():
            by_form.setdefault(form, []).append(numbers)
        for form, rows in by_form.items():
            table = np.nan_to_num(np.array(rows), posinf=0, neginf=0)
            spread, size = np.ptp(table, axis=0), np.abs(table).max(axis=0)
            self._ranges[form] = np.where(spread > 1e3 * HAIR * size, spread, np.inf)

    def _scaled(self, times: Iterable[float]) -> Floats:
        """Of samples of one form."""
        samples = [self._samples[time] for time in times]
        table = np.nan_to_num([sample.numbers for sample in samples], posinf=0, neginf=0)
        return ratio(table, self._ranges.get(samples[0].form, np.inf))

    def _change(self, before: float, after: float) -> float:
        if self._samples[before].form != self._samples[after].form:
            return np.inf
        return float(np.ptp(self._scaled((before, after)), axis=0).max(initial=0.0))

    def _runs(self, jumps: list[float]) -> list[list[float]]:
        """The times of the samples, split at those jumps and wherever the form changes."""
        times = sorted(self._samples)
        stretches = dict(zip(times, np.searchsorted(jumps, times).tolist(), strict=True))
        runs = itertools.groupby(times, lambda time: (stretches[time], self._samples[time].form))
        return [list(run) for _, run in runs]

    def features(self) -> Features:
        runs = self._runs([])
        suspects = [(one[-1], other[0]) for one, other in itertools.pairwise(runs)]
        suspects += [pair for run in runs for pair in self._unexpected_changes(run)]
        jumps = sorted({jump for pair in suspects for jump in self._bisect(*pair)})
        self._measure()
        smooth = [(np.array(run), self._scaled(run)) for run in self._runs(jumps)]
        return Features(jumps, [edge for run in smooth for edge in self._edges(*run)])

    def _unexpected_changes(self, times: list[float]) -> Iterator[tuple[float, float]]:
        changes, widths = np.diff(self._scaled(times), axis=0), np.diff(times)[:, None]
        slopes = np.pad(changes / widths, [(1, 1), (0, 0)])
        for expected in (widths * slopes[:-2], widths * slopes[2:]):
            unexplained = np.abs(changes - expected) > _UNEXPECTED * np.abs(changes)
            changes = np.where(unexplained, changes, 0.0)
        for i in np.flatnonzero((np.abs(changes) > _LEAST_JUMP).any(axis=1)):
            yield times[i], times[i + 1]

    def _bisect(self, before: float, after: float) -> Iterator[float]:
        pending = [(before, after, 0.0)]
        while pending:
            before, after, floor = pending.pop()
            if (change := self._change(before, after)) <= max(floor, _LEAST_JUMP):
                continue
            if after - before <= 3 * hair_at(self._axis, after):
                yield self._roundest(before, after)
                continue
            if len(self._samples) > self._most:
                raise TooManySwitchesError
            middle = (before + after) / 2
            self._samples[middle] = self._sample(middle)
            floor = floor if change == np.inf else max(floor, change / _SPREAD_OUT)
            pending += [(before, middle, floor), (middle, after, floor)]

    def _roundest(self, before: float, after: float) -> float:
        hinted = self._hints[(self._hints >= before) & (self._hints <= after)].tolist()
        rounded = (float(f"{(before + after) / 2:.{digits}g}") for digits in range(1, 18))
        return next(time for time in itertools.chain(hinted, rounded) if before <= time <= after)

    def _edges(self, times: Floats, values: Floats) -> Iterator[float]:
        """Cuts after which a cubic follows each part of a smooth run."""
        pending = [(0, len(times) - 1)] if values.any() else []
        while pending:
            first, last = pending.pop()
            x, y = times[first : last + 1], values[first : last + 1]
            if len(x) <= _CUBIC:
                continue
            powers = np.vander(2 * (x - x[0]) / (x[-1] - x[0]) - 1, _CUBIC)
            misses = np.abs(y - powers @ np.linalg.lstsq(powers, y, rcond=None)[0]).max(axis=1)
            if misses.max() > _SEEN:
                cut, edge = self._cut(x, int(misses.argmax()))
                yield edge
                pending += [(first, first + cut), (first + cut, last)]

    def _cut(self, times: Floats, worst: int) -> tuple[int, float]:
        """Near the worst sample. A hint is best, since the corners of a table are among them."""
        margin = 3 * hair_at(self._axis, times[-1])
        hints = self._hints[(self._hints > times[0] + margin) & (self._hints < times[-1] - margin)]
        if len(hints):
            hint = float(hints[np.abs(hints - times[worst]).argmin()])
            return int(np.searchsorted(times, hint).clip(1, len(times) - 2)), hint
        cut = worst if _CUBIC <= worst < len(times) - _CUBIC else len(times) // 2
        return cut, float(times[cut])
