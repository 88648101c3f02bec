"""One equation or expression that holds all along its axes, and its rows on any mesh.

The ends of an axis keep the rows that the user's model has there. In between, a row comes from the
rule that made the others, provided that the rule still gives them. Failing that, it is copied from
the user's nearest point, with any numbers that vary along the mesh read as a signal.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyestim.frontend.closures import rule_of
from pyestim.meshing.axes import NoMeshError
from pyestim.meshing.definitions import derivative_order
from pyestim.meshing.fields import Address, Coordinates
from pyestim.meshing.formulas import Formula, FormulaRow
from pyestim.meshing.probes import AnyTime, WatchedTime
from pyestim.meshing.radau import Mesh
from pyestim.meshing.rules import Rules
from pyestim.meshing.signals import resampled, step_time
from pyestim.support.arrays import Floats, Indices, distinct
from pyestim.support.tolerances import HAIR

_FIRST, _INNER, _LAST = range(3)  # the parts of an axis
_AGREEMENT = 1e-5  # of a rule's numbers with a row's, a hair's breadth away in time

Zone = tuple[int, ...]  # a part of each axis


class Piece(NamedTuple):
    """One formula at many nodes. `nodes` has a column for each axis."""

    formula: Formula
    constants: Floats
    nodes: Indices
    is_extra: bool = False  # added at an end, where the user's model has another row or none


class _Stretch(NamedTuple):
    """A row that holds for all times strictly between two."""

    start: float
    stop: float
    row: FormulaRow | None


class Equation:
    """`rows` and `elements` are keyed by the positions of the user's points."""

    def __init__(self, rules: Rules, address: Address, is_relation: bool) -> None:
        self.rules, self.address, self.is_relation = rules, address, is_relation
        self.axes = [rules.fields.axes[a] for a in address.axes]
        self.rows: dict[tuple[int, ...], FormulaRow] = {}
        self.inactive: dict[tuple[int, ...], FormulaRow] = {}
        self.is_indexed = True  # or its rows were made one by one, and only look alike
        self._rule: tuple[Any, Any, tuple[Any, ...]] | None = None  # with its block and outer times
        self._trusted: dict[Zone, bool] = {}
        self._called: dict[Coordinates, FormulaRow | None] = {}
        self._timeless: dict[Coordinates, tuple[int | None, FormulaRow | None]] = {}
        self._stretches: dict[Coordinates, list[_Stretch] | None] = {}

    @property
    def name(self) -> str:
        return self.address.name()

    def add_row(self, table: dict[Any, FormulaRow], expression: Any, times: Coordinates) -> None:
        """`table` is `rows` or `inactive`."""
        axes = self.address.axes
        row = self.rules.row(expression, self.is_relation, dict(zip(axes, times, strict=True)))
        table[self.rules.fields.points(axes, times)] = require_local(row, self)

    def offer_rule(self, component: Any, times: Coordinates) -> None:
        """Of the blocks that have the component, the last but one is the most typical."""
        pairs = zip(self.axes, times, self.address.indexing_axes, strict=True)
        typical = all(is_given or len(a.points) == 2 or a.is_inside(t) for a, t, is_given in pairs)
        is_indexed = self.address.indexing_axes.any()
        if typical and (rule := rule_of(component)) is not None and is_indexed:
            self.use_rule(self.rules.frozen.of(rule), component.parent_block(), times)

    def use_rule(self, rule: Any, block: Any, times: Coordinates) -> None:
        """`times` are those of an element on that block."""
        self._rule = (rule, block, times)

    def pieces(self, meshes: Sequence[Mesh]) -> list[Piece]:
        """The rows at all nodes, given a mesh for each of its axes."""
        found = []
        for zone in itertools.product((_FIRST, _INNER, _LAST), repeat=len(meshes)):
            nodes = [_part(len(mesh.nodes), part) for mesh, part in zip(meshes, zone, strict=True)]
            found += (in_zone := self._in_zone(zone, nodes, meshes))
            for k, axis in enumerate(self.axes if self.is_relation else ()):
                if zone[k] == (_FIRST if axis.reverse else _LAST):
                    inner = self._in_zone((*zone[:k], _INNER, *zone[k + 1 :]), nodes, meshes)
                    if self._is_missing(self.address.axes[k], in_zone, inner):
                        found += [piece._replace(is_extra=True) for piece in inner]
                        break
        return found

    def _is_missing(self, a: int, at_end: list[Piece], inner: list[Piece]) -> bool:
        """Whether Radau's method needs the inner row at the closed end, unlike other schemes."""

        def order(pieces: list[Piece]) -> int:
            leaves = (leaf for piece in pieces for leaf in piece.formula.leaves)
            return max((derivative_order(leaf.field, a) for leaf in leaves), default=0)

        axis = self.rules.fields.axes[a]
        if order(inner) > 1:
            return order(at_end) < 2
        # Backward differences and Radau's points already have all the rows that they need there.
        alike = axis.info.get("scheme", "").startswith(("BACKWARD", "LAGRANGE-RADAU"))
        return not (at_end or alike) and order(inner) == 1

    def _in_zone(self, zone: Zone, nodes: list[Indices], meshes: Sequence[Mesh]) -> list[Piece]:
        times = [mesh.sample_times[indices] for mesh, indices in zip(meshes, nodes, strict=True)]
        for k, part in enumerate(zone):
            points, hair = self.axes[k].points, HAIR * meshes[k].widths[[0, -1]]
            # An inner row that is wanted at an end must not be taken for the condition there.
            inside = np.clip(times[k], points[0] + hair[0], points[-1] - hair[1])
            times[k] = inside if part == _INNER else points[_part(0, part)]
        if not self._is_trusted(zone):
            return self._copied(zone, nodes, times)
        try:
            with self.rules.answering():
                found = list(self._from_rule(zone, times))
        except NoMeshError:
            raise
        except Exception as error:
            raise NoMeshError(
                f"the rule of {self.name} raised {type(error).__name__}: {error}, between the "
                "points of the model"
            ) from error
        by_formula: dict[Formula, list[tuple[Floats, Indices]]] = {}
        for row, chosen in found:
            if row is not None:
                grid = _grid([indices[part] for indices, part in zip(nodes, chosen, strict=True)])
                constants = np.broadcast_to(row.constants, (len(grid), len(row.constants)))
                by_formula.setdefault(row.formula, []).append((constants, grid))
        columns = ((formula, zip(*parts, strict=True)) for formula, parts in by_formula.items())
        return [Piece(formula, np.vstack(x), np.vstack(at)) for formula, (x, at) in columns]

    def _from_rule(
        self, zone: Zone, times: list[Floats]
    ) -> Iterator[tuple[FormulaRow | None, list[slice]]]:
        """Rows, each with the times that it holds for. A rule that ignores time is called once."""
        every = slice(None)
        open_axes = [k for k in range(len(zone)) if zone[k] == _INNER and len(times[k]) > 1]
        at = tuple(None if k in open_axes else float(time[0]) for k, time in enumerate(times))
        if not open_axes:
            yield self._at(at), [every] * len(zone)
            return
        depends, row = self._probe(at)
        if depends is None:
            yield row, [every] * len(zone)
            return
        done, along = 0, times[depends]
        while len(open_axes) == 1 and done < len(along):
            if (stretch := self._stretch(at, depends, float(along[done]))) is None:
                break
            stop = max(int(np.searchsorted(along, stretch.stop)), done + 1)
            spans = [slice(done, stop) if k == depends else every for k in range(len(zone))]
            yield stretch.row, spans
            done = stop
        for i in range(done, len(along)):
            one = slice(i, i + 1)
            narrowed = [column[one] if k == depends else column for k, column in enumerate(times)]
            for row, chosen in self._from_rule(zone, narrowed):
                yield row, [one if k == depends else part for k, part in enumerate(chosen)]

    def _stretch(self, at: Coordinates, k: int, time: float) -> _Stretch | None:
        """The one around a time, if the rule does nothing with its time but compare it."""
        if (known := self._stretches.setdefault(at, [])) is None:
            return None
        if found := next((each for each in known if each.start < time < each.stop), None):
            return found
        probe = AnyTime(self.address.axes[k], near=time)
        try:
            row = self._call([probe if t is None else t for t in at])
        except NoMeshError:
            raise
        except Exception:  # With a number for its time it may work.
            probe.used = True
        if probe.used:
            self._stretches[at] = None
            return None
        self.axes[k].jumps.update(probe.levels)
        start = max((level for level in probe.levels if level <= time), default=-np.inf)
        stop = min((level for level in probe.levels if level >= time), default=np.inf)
        known.append(_Stretch(start, stop, row))
        return known[-1]

    def _probe(self, at: Coordinates) -> tuple[int | None, FormulaRow | None]:
        """An axis, among those at None, that the row depends on; or else the row."""
        if at not in self._timeless:
            probes = {k: AnyTime(self.address.axes[k]) for k, t in enumerate(at) if t is None}
            along = [k for k in probes if self.address.indexing_axes[k]]
            try:
                row, failed = self._call([probes.get(k, t) for k, t in enumerate(at)]), False
            except NoMeshError:
                raise
            except Exception:  # With a number for its time it may work, and will be checked.
                row, failed = None, True
            used = [k for k, probe in probes.items() if probe.used]
            timed_axis = (used or along or list(probes))[0] if used or failed else None
            self._timeless[at] = (timed_axis, row)
        return self._timeless[at]

    def _at(self, at: Coordinates) -> FormulaRow | None:
        if at not in self._called:
            self._called[at] = self._call(list(at))
        return self._called[at]

    def _call(self, times: list[Any]) -> FormulaRow | None:
        assert self._rule is not None
        (rule, block, outer), address = self._rule, self.address
        settled = {}
        for k, a in enumerate(address.axes):
            if not address.indexing_axes[k]:
                times[k] = outer[k]
            elif not isinstance(times[k], AnyTime):
                times[k] = WatchedTime(times[k], a, self.axes[k].jumps)
            settled[a] = times[k]
        index = address.index_at(tuple(times))[-address.levels[-1][1] :]
        row = self.rules.call(rule, block, index, self.is_relation, settled)
        return row and require_local(row, self)

    def _is_trusted(self, zone: Zone) -> bool:
        """Whether the rule gives the rows that the model has in a zone, or else next to it."""
        inner = np.array(zone) == _INNER
        if self._rule is None or not (inner & self.address.indexing_axes).any():
            return False
        if zone not in self._trusted:
            before = [set(axis.jumps) for axis in self.axes]
            try:
                with self.rules.answering():
                    self._trusted[zone] = self._gives_rows(zone)
            except NoMeshError:
                raise
            except Exception:  # It cannot be called between the points, so they are copied.
                self._trusted[zone] = False
            for axis, jumps in () if self._trusted[zone] else zip(self.axes, before, strict=True):
                axis.jumps.intersection_update(jumps)
        return self._trusted[zone]

    def _gives_rows(self, zone: Zone) -> bool:
        if any(at in self.inactive for at in itertools.product(*self._sources(zone))):
            return False
        # An axis without inner points has only its ends to check the rule against.
        pairs = zip(self.axes, zone, strict=True)
        parts = [(_FIRST, _LAST) if p == _INNER and len(a.points) == 2 else (p,) for a, p in pairs]
        for witness in itertools.product(*parts):
            # At a jump, the rows may have the value of either side.
            if (wrong := self._mismatches(witness, -1)) and wrong & self._mismatches(witness, 1):
                return False
        # It must also work where the model has no point at all.
        middle = [
            a.points[:2].mean(keepdims=True) if p == _INNER else a.points[_part(0, p)]
            for a, p in zip(self.axes, zone, strict=True)
        ]
        list(self._from_rule(zone, middle))
        return True

    def _mismatches(self, zone: Zone, side: int) -> set[tuple[int, ...]]:
        """The points of a zone at which the rule, just to one side, does not give their rows."""
        points, times, wrong = self._sources(zone), [], set()
        for axis, part, along in zip(self.axes, zone, points, strict=True):
            hair = np.maximum(HAIR * np.gradient(axis.points), 2 * np.spacing(np.abs(axis.points)))
            times.append((axis.points + side * hair * (part == _INNER))[along])
        for row, chosen in self._from_rule(zone, times):
            by_axis = (along[c] for along, c in zip(points, chosen, strict=True))
            for at in itertools.product(*by_axis):
                if not rows_agree(row, self.rows.get(at) or self.inactive.get(at)):
                    wrong.add(at)
        return wrong

    def _sources(self, zone: Zone) -> list[list[int]]:
        """The user's points that a zone copies; on an axis with no inner point, its closed end."""
        spans = [_part(len(axis.points), part) for axis, part in zip(self.axes, zone, strict=True)]
        return [at.tolist() or [axis.closed_end] for at, axis in zip(spans, self.axes, strict=True)]

    def _copied(self, zone: Zone, nodes: list[Indices], times: list[Floats]) -> list[Piece]:
        sources = self._sources(zone)
        self._require_unambiguous(zone)
        rows = [self.rows.get(at) for at in itertools.product(*sources)]
        formulas = list(dict.fromkeys(row and row.formula for row in rows))
        shape = tuple(map(len, sources))
        if len(formulas) > 1:
            return self._held(rows, sources, nodes, times)
        if formulas[0] is None:
            return []
        constants = np.array([row.constants for row in rows if row]).reshape(*shape, -1)
        for k, axis in enumerate(self.axes):
            constants = resampled(axis, axis.points[sources[k]], constants, k, times[k])
        grid = _grid(nodes)
        return [Piece(formulas[0], constants.reshape(len(grid), -1), grid)]

    def _held(
        self,
        rows: list[FormulaRow | None],
        sources: list[list[int]],
        nodes: list[Indices],
        times: list[Floats],
    ) -> list[Piece]:
        """Rows whose very form changes along the mesh are each held until the next takes over."""
        kinds = distinct(row and (row.formula, row.constants.tobytes()) for row in rows)[1]
        kinds, donors = kinds.reshape(tuple(map(len, sources))), []
        for k, axis in enumerate(self.axes):
            points = axis.points[sources[k]]
            switches = np.array([step_time(axis, *pair) for pair in itertools.pairwise(points)])
            changes = np.moveaxis(np.diff(kinds, axis=k), k, 0).reshape(len(switches), -1)
            axis.jumps.update(switches[changes.any(axis=1)].tolist() if len(switches) else ())
            donors.append(np.searchsorted(switches, times[k]))
        chosen, grid = np.ravel_multi_index(tuple(_grid(donors).T), kinds.shape), _grid(nodes)
        pieces = []
        for i in np.unique(chosen):
            if (row := rows[i]) is not None:
                selected = grid[chosen == i]
                constants = np.tile(row.constants, (len(selected), 1))
                pieces.append(Piece(row.formula, constants, selected))
        return pieces

    def _require_unambiguous(self, zone: Zone) -> None:
        """An axis that was not discretised has too few points to show how a row varies."""
        for k, axis in enumerate(self.axes):
            if zone[k] != _INNER or axis.discretised:
                continue
            across = (source for j, source in enumerate(self._sources(zone)) if j != k)
            for others in itertools.product(*across):
                keys = ((*others[:k], i, *others[k:]) for i in range(len(axis.points)))
                rows = list(map(self.rows.get, keys))
                source = rows[axis.closed_end] if len(rows) == 2 else rows[1]
                outer = (row for row in (rows[0], rows[-1]) if row and source)
                ends = [row for row in outer if source and row.formula is source.formula]
                alike = all(rows_agree(row, source) for row in (*rows[1:-1], *ends))
                has_rule = self._rule is not None and self.address.indexing_axes[k]
                ruled = has_rule and source is not None
                count = len(ends) + len(rows) - 2
                if alike and not (ruled and self._varies_by_rule(k, zone, count)):
                    continue
                raise NoMeshError(
                    f"{self.name} changes along {axis.name}, and no rule says how it does so "
                    "between the points that the set has now. Give the input to pyestim.schedule, "
                    "or write the rule as a function of time that needs no look-up"
                )

    def _varies_by_rule(self, k: int, zone: Zone, witnesses: int) -> bool:
        """Whether a rule that cannot be trusted uses its time, or may do so unseen."""
        times = [
            AnyTime(a) if part == _INNER else float(axis.points[_part(0, part)][0])
            for a, axis, part in zip(self.address.axes, self.axes, zone, strict=True)
        ]
        probe = times[k]
        assert isinstance(probe, AnyTime)
        try:
            with self.rules.answering():
                self._call(times)
        except Exception:
            return probe.used or witnesses < 2
        return probe.used


def require_local(row: FormulaRow, equation: Equation) -> FormulaRow:
    """Refuse a row that joins different points of its own axis, and note any others it needs."""
    for field, at in row.formula.leaves:
        for a, time in zip(field.axes, at, strict=True):
            axis = equation.rules.fields.axes[a]
            if time is not None and axis.is_inside(time):
                if a in equation.address.axes:
                    raise NoMeshError(
                        f"{equation.name} joins {field.address.name()} at different points of "
                        f"{axis.name}, as a delay or a difference of your own does"
                    )
                axis.required.add(float(time))
    return row


def _part(count: int, part: int) -> Indices:
    if part == _INNER:
        return np.arange(1, count - 1)
    return np.array([0 if part == _FIRST else count - 1])


def _grid(parts: Sequence[Indices]) -> Indices:
    """Every combination, a row for each."""
    if len(parts) == 1:
        return parts[0][:, None]
    return np.stack(np.meshgrid(*parts, indexing="ij"), axis=-1).reshape(-1, len(parts))


def rows_agree(one: FormulaRow | None, other: FormulaRow | None) -> bool:
    if one is None or other is None:
        return one is other
    if one.formula is not other.formula:
        return False
    gaps = np.abs(one.constants - other.constants)
    sizes = np.abs(other.constants)
    return not gaps.any() or bool((gaps <= _AGREEMENT * sizes + HAIR * sizes.max()).all())
