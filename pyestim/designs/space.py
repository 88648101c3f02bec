"""What a design may choose: the inputs between their bounds, and the times to sample at."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from pyestim.records import Data
from pyestim.support.arrays import Floats, Indices, Mask
from pyestim.support.errors import ArgumentError

_WIDE = 100.0  # An input whose bounds are further apart than this factor moves in logarithms.


@dataclass(frozen=True, eq=False)
class Box:
    """The search sees each input as a *share* of the way between its bounds."""

    lower: Floats
    upper: Floats

    @cached_property
    def _logs(self) -> Mask:
        return (self.lower > 0) & (self.upper > _WIDE * self.lower)

    def _scaled(self, inputs: Floats) -> Floats:
        return np.where(self._logs, np.log(np.where(self._logs, inputs, 1.0)), inputs)

    @cached_property
    def _span(self) -> Floats:
        return self._scaled(self.upper) - self._scaled(self.lower)

    def shares(self, inputs: Floats) -> Floats:
        gone = self._scaled(np.clip(inputs, self.lower, self.upper)) - self._scaled(self.lower)
        return gone / np.where(self._span > 0, self._span, 1.0)

    def inputs(self, shares: Floats) -> Floats:
        gone = shares * self._span
        inside = np.where(self._logs, self.lower * np.exp(gone * self._logs), self.lower + gone)
        return np.where(shares >= 1, self.upper, np.clip(inside, self.lower, self.upper))

    def slopes(self, inputs: Floats) -> Floats:
        """Of the inputs in their shares."""
        return self._span * np.where(self._logs, inputs, 1.0)

    def spread(self, count: int, random: np.random.Generator) -> Floats:
        """Shares that fill the box, and favour the places where optimal designs tend to be."""
        from scipy.stats import qmc

        if not (size := len(self.lower)):
            return np.empty((1, 0))
        even, near_ends, small, blocks = np.split(qmc.Sobol(size, seed=random).random(count), 4)
        # Neighbours often are the levels of one programme, which is best held at a bound a while.
        changes = random.random(blocks.shape) < np.maximum(size ** -blocks[:, :1], 0.5 * (size < 4))
        blocks = (changes.cumsum(axis=1) + random.integers(2, size=(len(blocks), 1))) % 2
        return np.vstack([even, (2 * near_ends - 0.5).clip(0, 1), small**4, blocks])


@dataclass(frozen=True, eq=False)
class Times:
    """The labelled times, of which each run takes `count`. A sample has all outputs of its time."""

    rows: Indices  # the measurements at each time, filled up with one that is beyond them all
    always: Indices  # those without a time
    count: int

    @classmethod
    def of(cls, data: Data, count: int) -> Times:
        by_place: dict[Any, list[int]] = {}
        counts = Counter(output for output, _ in set(zip(data.output, data.place, strict=True)))
        pairs = zip(data.output, data.place, strict=True)
        is_timed = [isinstance(place, Real) and counts[name] > 1 for name, place in pairs]
        # Beside a series in time, a single assay is always made and takes up no sample.
        for i, place in enumerate(data.place):
            by_place.setdefault(place if is_timed[i] or not any(is_timed) else None, []).append(i)
        always = np.array(by_place.pop(None, []), dtype=np.intp)
        if count > len(by_place):
            raise ArgumentError(
                f"samples is {count}, but experiment '{data.experiments[0]}' labels only "
                f"{len(by_place)} times. Label every time at which a sample could be taken."
            )
        places = sorted(by_place) if all(isinstance(p, Real) for p in by_place) else list(by_place)
        rows = np.full((len(places), max(map(len, by_place.values()))), len(data))
        for row, place in zip(rows, places, strict=True):
            row[: len(by_place[place])] = by_place[place]
        return cls(rows, always, count)

    def measured(self, chosen: Indices) -> Indices:
        """The measurements of each row of chosen times."""
        always = np.tile(self.always, (len(chosen), 1))
        return np.hstack([always, self.rows[chosen].reshape(len(chosen), -1)])

    def evenly(self, runs: int) -> Indices:
        places = np.linspace(len(self.rows), 0, self.count, endpoint=False)[::-1]
        return np.tile(np.ceil(places).astype(np.intp) - 1, (runs, 1))

    def at_random(self, runs: int, random: np.random.Generator) -> Indices:
        return np.array([random.choice(len(self.rows), self.count, False) for _ in range(runs)])
