"""The rows that a rule gives at any times, audited against what it gives for plain numbers.

A stand-in for time shows whether a rule ignores its time or only compares it, and then a few calls
give all its rows. Calls with plain numbers have to confirm that. Any other rule is called at every
node, and is surveyed for the switches and peaks that a mesh could step over.
"""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyestim.meshing.axes import Axis, NoMeshError
from pyestim.meshing.definitions import derivative_order
from pyestim.meshing.fields import Coordinates
from pyestim.meshing.formulas import (
    FormulaRow,
    differ_by_round_off,
    is_limit,
    node_values,
    rows_agree,
)
from pyestim.meshing.rules.calls import RuleCalls
from pyestim.meshing.rules.probes import AnyTime, WatchedTime
from pyestim.meshing.rules.survey import (
    MOST_SWITCHES,
    Features,
    Sample,
    TooManySwitchesError,
    hair_at,
    spread_times,
    survey,
)
from pyestim.support.arrays import Floats
from pyestim.support.tolerances import HAIR

# Plain calls that confirm a stand-in: at most for one rule, and for all the rules of a model.
_MOST_AUDITS, _ALL_AUDITS, _FEWEST_AUDITS = 32, 600, 4
_NODES_PER_MESH = 8
# The even samples of a survey. A model's first few surveys are dense, unless another run has
# shown that its rule hides nothing from a sparse one.
_DENSE, _SPARSE, _DENSE_SURVEYS, _OF_LARGE_MODEL = 512, 48, 8, 128
_FULL_LINES = 4  # Along a second axis, the lines after these only confirm what those found.
# A rule that has no equation this near to an end only tests for that end, with a tolerance.
_TOLERANCE_OF_LENGTH, _TOLERANCE, _WIDEST_TOLERANCE = 1e-4, 1e-6, 1e-3
_FURTHER = 1000  # hairs
_FAILS = "fails"


@dataclass
class _Line:
    """How the rows change along the axis at `k`, which is None if they are all the same."""

    k: int | None
    switches: list[float]
    rows: list[FormulaRow | None] | None  # one for each stretch; None if each time needs a call
    audits_left: int = 0
    is_surveyed: bool = False
    limits: tuple[float, float] = (-np.inf, np.inf)  # Beyond these, times count as the ends.

    def row_at(self, times: Coordinates) -> FormulaRow | None:
        assert self.rows is not None
        return self.rows[0 if self.k is None else bisect.bisect_left(self.switches, times[self.k])]


class AuditedRule:
    """A *line* is given by a time on each of the rule's axes, with None on those that are open."""

    def __init__(self, calls: RuleCalls) -> None:
        self.calls, self.axes, self.rules = calls, calls.axes, calls.rules
        self._lines: dict[Coordinates, _Line] = {}
        self._jumps: dict[tuple[int, float], Coordinates] = {}  # by axis and time, a line with it

    def rows(
        self, times: Sequence[Floats], is_open: Sequence[bool], as_given: bool = False
    ) -> Iterator[tuple[FormulaRow | None, list[slice]]]:
        """At every combination of some sorted times: rows, each with the times that it holds for.

        `as_given` is for comparing them with the model's own. The rule then reads the inputs as
        the model has them, and the axes learn nothing.
        """
        every, pairs = slice(None), zip(times, is_open, strict=True)
        at = tuple(None if opened else float(along[0]) for along, opened in pairs)
        if None not in at:
            yield self.calls.row(at, as_given), [every] * len(at)
            return
        line = self._line(at) if as_given else self._surveyed(at, times)
        if (k := line.k) is None:
            assert line.rows is not None
            yield line.rows[0], [every] * len(at)
            return
        along = times[k].clip(*line.limits)
        if line.rows is not None:
            stops = [0, *np.searchsorted(along, line.switches, "right").tolist(), len(along)]
            for row, (start, stop) in zip(line.rows, itertools.pairwise(stops), strict=True):
                if start < stop:
                    yield row, _with([every] * len(at), k, slice(start, stop))
            return
        for i in range(len(along)):
            narrowed = (_with(times, k, along[i : i + 1]), _with(is_open, k, False))
            for row, chosen in self.rows(*narrowed, as_given):
                yield row, _with(chosen, k, slice(i, i + 1))

    def misses(
        self, rows: Mapping[Any, FormulaRow], points: list[list[int]], is_inner: Sequence[bool]
    ) -> set[tuple[int, ...]]:
        """Those of some of the user's points at which it does not give these rows.

        An inner one is approached from either side, which shows a look-up by time.
        """

        def beside(hairs: float) -> dict[tuple[int, ...], FormulaRow | None]:
            times = []
            for axis, along, moves in zip(self.axes, points, is_inner, strict=True):
                least = 2 * np.spacing(np.abs(axis.points))
                hair = np.maximum(HAIR * np.gradient(axis.points), least)
                times.append((axis.points + hairs * hair * moves)[along])
            return {
                at: row
                for row, chosen in self.rows(times, is_inner, as_given=True)
                for at in itertools.product(*(p[c] for p, c in zip(points, chosen, strict=True)))
            }

        wrong = set(itertools.product(*points))
        for side in (-1, 1) if any(is_inner) else (0,):
            near = beside(side) if wrong else {}
            wrong = {at for at in wrong if not rows_agree(near[at], rows.get(at))}
            far = beside(side * _FURTHER) if wrong and side else near
            wrong = {at for at in wrong if not is_limit(rows.get(at), near[at], far[at])}
        return wrong

    def row_at(self, times: Coordinates) -> FormulaRow | None:
        """The row at one place, without a call if that is known."""
        line = self._line((None,) * len(times))
        return self.calls.row(times) if line.rows is None else line.row_at(times)

    @property
    def is_constant(self) -> bool:
        return self._line((None,) * len(self.axes)).k is None

    def is_new_at(self, k: int, time: float) -> bool:
        """Whether it jumps at about that time, and gives the row from after the jump for it."""
        hair = hair_at(self.axes[k], time)
        near = (at for (j, jump), at in self._jumps.items() if j == k and abs(jump - time) <= hair)
        if (at := self._jumps.get((k, time)) or next(near, None)) is None:
            return False
        before, then, after = (self._sample(at, k, time + side * hair) for side in (-4, 0, 4))
        return then.distance(after) < then.distance(before)

    def varies(self, at: Coordinates, k: int) -> bool | None:
        """Whether a rule that cannot be trusted changes along an axis; None if it never works."""
        line, axis = self._line(at), self.axes[k]
        if line.rows is not None:
            return line.k == k
        times = [*spread_times(axis, _DENSE).tolist(), *self._near_hints(axis, _DENSE)]
        rows = []
        for time in times:
            # A rule may work only for round times, as one that makes a date of its time does.
            for tried in (time, round(time, 2 - math.floor(math.log10(axis.length)))):
                with self.calls.going_on_after_errors():
                    if axis.is_inside(tried) and tried not in axis.points:
                        rows.append(self.calls.row(self._filled(at, k, tried)))
                    break
        return not all(rows_agree(row, rows[0]) for row in rows) if rows else None

    def _filled(self, at: Coordinates, k: int | None, time: Any, turn: int = 0) -> Coordinates:
        """With that time on one axis, and any time on the other open ones."""
        pairs = enumerate(zip(at, self.axes, strict=True))
        return tuple(
            time if j == k else spread_times(axis, 1, turn).item() if given is None else given
            for j, (given, axis) in pairs
        )

    def _line(self, at: Coordinates) -> _Line:
        if at not in self._lines:
            line = self._probed(at)
            if line.rows is not None and not self._is_confirmed(at, line):
                line = self._unreadable(at, line.k)
            self._lines[at] = line
        return self._lines[at]

    def _unreadable(self, at: Coordinates, k: int | None) -> _Line:
        opened = [j for j, time in enumerate(at) if time is None]
        followed = [j for j in opened if self.calls.follows[j]]
        return _Line((followed or opened)[0] if k is None else k, [], None)

    def _probed(self, at: Coordinates) -> _Line:
        """Stretch by stretch, for as long as the rule only compares the time of one axis."""
        k, times = None, self._filled(at, None, None)
        rows: list[FormulaRow | None] = []
        line = _Line(None, [], rows)
        while len(rows) < MOST_SWITCHES:
            probes = {j: AnyTime(times[j]) for j, given in enumerate(at) if given is None}
            row: Any = _FAILS
            with self.calls.going_on_after_errors():  # With a number for its time it may work.
                row = self.calls.row(tuple(probes.get(j, time) for j, time in enumerate(at)))
            levels = {j: [*filter(self.axes[j].is_inside, p.levels)] for j, p in probes.items()}
            timed = [j for j, probe in probes.items() if levels[j] or probe.is_computed_with]
            is_computed = any(probe.is_computed_with for probe in probes.values())
            if row is _FAILS or is_computed or len({*timed, k} - {None}) > 1:
                return self._unreadable(at, k if k is not None or not timed else timed[0])
            if k is None and timed:  # Begin again, from the start of that axis.
                k = line.k = timed[0]
                times = self._filled(at, k, float(np.nextafter(self.axes[k].points[0], np.inf)))
                continue
            rows.append(row)
            if k is None or not (later := [level for level in levels[k] if level > times[k]]):
                return line
            line.switches.append(min(later))
            times = self._filled(at, k, float(np.nextafter(min(later), np.inf)))
        return self._unreadable(at, k)

    def _is_confirmed(self, at: Coordinates, line: _Line) -> bool:
        """The first run that has a rule audits it at many times. Each later one adds another."""
        turn = self.rules.shared.next_turn((self.calls.key, tuple(t is None for t in at)))
        many = int(np.clip(_ALL_AUDITS // (1 + self.rules.n_ruled), _FEWEST_AUDITS, _MOST_AUDITS))
        line.audits_left = 0 if turn else many
        k = self._unreadable(at, line.k).k
        assert k is not None
        axis = self.axes[k]
        edges = [axis.points[0], *line.switches, axis.points[-1]]
        middles = np.convolve(edges, [0.382, 0.618], "valid").tolist() if line.switches else []
        times = middles[:: 1 + len(middles) // many] or spread_times(axis, 1, turn).tolist()
        if not turn:
            hinted = self._near_hints(axis, many // 2)
            times += [*spread_times(axis, many).tolist(), *np.setdiff1d(hinted, edges).tolist()]
        places = (self._filled(at, k, time, turn + i) for i, time in enumerate(times))
        return all(self._agrees(line, place) for place in places)

    def _agrees(self, line: _Line, times: Coordinates) -> bool:
        with self.calls.going_on_after_errors():
            return rows_agree(self.calls.row(times), line.row_at(times))
        return False

    def _hints(self, axis: Axis) -> list[float]:
        return sorted(
            filter(axis.is_inside, {*self.calls.numbers(), *axis.jumps, *axis.kinks, *axis.turns})
        )

    def _near_hints(self, axis: Axis, most: int) -> list[float]:
        hints = self._hints(axis)
        hints = hints[:: 1 + len(hints) // most]
        return [hint + side * hair_at(axis, hint) for hint in hints for side in (-1, 0, 1)]

    def _surveyed(self, at: Coordinates, times: Sequence[Floats]) -> _Line:
        """The line, audited at some of these nodes too. Its axis has learnt where it switches."""
        line = self._line(at)
        if count := min(line.audits_left, _NODES_PER_MESH):
            line.audits_left -= count
            shares = (np.arange(count) + line.audits_left / _MOST_AUDITS) / count
            nodes = zip(*(t[(shares * len(t)).astype(int)].tolist() for t in times), strict=True)
            clear = (node for node in nodes if line.k is None or node[line.k] not in line.switches)
            if not all(self._agrees(line, node) for node in clear):
                line = self._lines[at] = self._unreadable(at, line.k)
        if not line.is_surveyed:
            line.is_surveyed = True
            earlier = [each for each in self._lines.values() if each.is_surveyed]
            if sum(each.k == line.k for each in earlier) <= _FULL_LINES or line.rows is not None:
                self._note_features(at, line)
        return line

    def _note_features(self, at: Coordinates, line: _Line) -> None:
        if line.k is not None and not self.axes[line.k].discretised:
            self.calls.refuse_overwritten()
        decided = (leaf for row in line.rows or () if row for leaf in row.formula.deciding_leaves())
        inputs = {a for leaf in decided if leaf.field.known.all() for a in leaf.field.axes}
        for k, a in enumerate(self.calls.address.axes):
            axis, features = self.axes[k], Features(line.switches if k == line.k else [], [])
            if at[k] is None and (a in inputs or (k == line.k and line.rows is None)):
                features = self._survey(at, k, features.jumps)
            if k == line.k:
                line.limits = self._without_tolerances(at, k, features.jumps)
            low, high = line.limits if k == line.k else (-np.inf, np.inf)
            axis.jumps.update(jumps := [time for time in features.jumps if low < time < high])
            self._jumps |= {(k, time): at for time in jumps}
            axis.turns.update(time for time in features.edges if low < time < high)

    def _sample(self, at: Coordinates, k: int, time: float) -> Sample:
        times = self._filled(at, k, time)
        with self.calls.going_on_after_errors():
            if (row := self.calls.row(times, is_kept=False)) is None:
                return Sample(None, ())
            formula, values = row.formula, node_values(row, self.calls.known_leaves(row, times))
            numbers = (*(x for x in values if x is not None), formula.lower, formula.upper)
            return Sample((formula.nodes, formula.root, formula.leaves), numbers)
        return Sample(_FAILS, ())  # A mesh that has a node there will say so.

    def _survey(self, at: Coordinates, k: int, switches: list[float]) -> Features:
        axis, rules = self.axes[k], self.rules
        switches = switches or self._watched_switches(at, k)
        hints = sorted({*self._hints(axis), *switches})
        # Another run's survey will do if the rule sees the same times, and gives the same numbers.
        checks = [
            *spread_times(axis, _FEWEST_AUDITS).tolist(),
            *self._near_hints(axis, _MOST_AUDITS),
        ]
        samples = [self._sample(at, k, time) for time in checks]
        numbers = repr([sample.numbers for sample in samples])
        key = (self.calls.key, at, *axis.points[[0, -1]], tuple(self.calls.numbers()), numbers)
        known, seen = rules.shared.surveys.get(key, (None, None))
        if known is None or seen != self._around(at, k, known):
            rules.n_surveys += 1
            count = _DENSE if rules.n_surveys <= _DENSE_SURVEYS else _OF_LARGE_MODEL
            count = _SPARSE if rules.shared.is_plain.get(self.calls.key) else count
            try:
                found = survey(lambda time: self._sample(at, k, time), axis, hints, count)
            except TooManySwitchesError:
                raise NoMeshError(
                    f"the rule of {self.calls.name} switches over {MOST_SWITCHES:,} times along "
                    f"{axis.name}, or does not give the same row twice"
                ) from None
            self._refuse_instants(at, k, np.setdiff1d(hints, [*switches, *found.jumps]).tolist())
            if count > _SPARSE and len({sample.numbers for sample in samples}) > 1:
                gaps = np.diff(sorted([*axis.points[[0, -1]], *found.edges]))
                is_plain = set(found.jumps) <= set(hints) and gaps.min() > 4 * axis.length / _SPARSE
                rules.shared.is_plain.setdefault(self.calls.key, bool(is_plain))
            known = found._replace(jumps=sorted({*found.jumps, *switches}))
            # A rule that has shown nothing may only have been switched off in this run.
            if any(known) or len({sample.numbers for sample in samples}) > 1:
                rules.shared.surveys[key] = (known, self._around(at, k, known))
        return known

    def _around(self, at: Coordinates, k: int, features: Features) -> str:
        """What the rule gives on both sides of some of those."""
        times = [*features.jumps, *features.edges]
        times = times[:: 1 + len(times) // _NODES_PER_MESH]
        beside = (time + side * hair_at(self.axes[k], time) for time in times for side in (-4, 4))
        return repr([self._sample(at, k, time).numbers for time in beside])

    def _watched_switches(self, at: Coordinates, k: int) -> list[float]:
        """Those that follow from sums, multiples and remainders of the time, however many."""
        axis, found = self.axes[k], set[float]()
        time = axis.points[0] + hair_at(axis, axis.points[-1]) / MOST_SWITCHES
        middles = spread_times(axis, _FEWEST_AUDITS).tolist()
        for _ in range(MOST_SWITCHES):
            with self.calls.going_on_after_errors():
                watched = WatchedTime.at(float(time), found)
                self.calls.row(self._filled(at, k, watched), is_kept=False)
            later = [level for level in found if time < level < axis.points[-1]]
            if not (later or (middles := [middle for middle in middles if middle > time])):
                return sorted(filter(axis.is_inside, found))
            time = min(later) + hair_at(axis, min(later)) if later else middles[0]
        return []

    def _refuse_instants(self, at: Coordinates, k: int, hints: list[float]) -> None:
        """A row that differs at one time alone means something else on each mesh."""
        axis = self.axes[k]
        for time in hints[:: 1 + len(hints) // _MOST_AUDITS]:
            with self.calls.going_on_after_errors():
                near = time + hair_at(axis, time) * np.array([-1, 0, 1, _FURTHER])
                before, then, *after = (
                    self.calls.row(self._filled(at, k, t)) for t in near.tolist()
                )
                is_same = is_limit(then, *after) or differ_by_round_off(then, before)
                if rows_agree(before, after[0]) and not is_same:
                    raise NoMeshError(
                        f"the rule of {self.calls.name} gives another row at {time:g} than just "
                        "before and after, and what that amounts to depends on the mesh. Give an "
                        "input to pyestim.schedule, and a sudden addition to pyestim.dose"
                    )

    def _without_tolerances(
        self, at: Coordinates, k: int, switches: list[float]
    ) -> tuple[float, float]:
        """The times between which a rule such as `abs(t) < 1e-9` does not take t for an end."""
        axis, a, limits = self.axes[k], self.calls.address.axes[k], [-np.inf, np.inf]
        absolute = min(_TOLERANCE, _WIDEST_TOLERANCE * axis.length)
        for end, inward in ((0, 1), (-1, -1)) if switches else ():
            switch, point = switches[end], axis.points[end]
            if abs(switch - point) > 1.01 * max(_TOLERANCE_OF_LENGTH * axis.length, absolute):
                continue
            inner = float(switch + inward * abs(switch - point) / 100)
            rows: list[FormulaRow | None] = [None, None]
            for i, time in enumerate((float(point + switch) / 2, inner)):
                with self.calls.going_on_after_errors():
                    rows[i] = self.calls.row(self._filled(at, k, time))
            leaves = [row.formula.leaves if row else () for row in rows]
            has_rate = [any(derivative_order(leaf.field, a) for leaf in each) for each in leaves]
            if not has_rate[0] and (has_rate[1] or any(row is None for row in rows)):
                limits[end] = inner
        return limits[0], limits[1]


def _with(parts: Sequence[Any], k: int, part: Any) -> list[Any]:
    return [*parts[:k], part, *parts[k + 1 :]]
