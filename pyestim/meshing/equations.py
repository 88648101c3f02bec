"""One equation or expression that holds all along its axes, and its rows on any mesh.

The ends of an axis keep the rows that the user's model has there. In between, a row comes from the
rule that made the others, provided that the rule still gives them. Failing that, it is copied from
the user's nearest point, with any numbers that vary along the mesh read as a signal.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyestim.frontend.closures import rule_of
from pyestim.meshing.axes import NoMeshError
from pyestim.meshing.definitions import derivative_order
from pyestim.meshing.fields import Address, Coordinates, Field
from pyestim.meshing.formulas import Formula, FormulaRow, rows_agree
from pyestim.meshing.radau import Mesh
from pyestim.meshing.rules.audit import AuditedRule
from pyestim.meshing.rules.calls import Gives, RuleCalls, require_local
from pyestim.meshing.rules.recorder import Rules
from pyestim.meshing.rules.survey import spread_times
from pyestim.meshing.signals import resampled, step_time
from pyestim.support.arrays import Floats, Indices, distinct
from pyestim.support.tolerances import HAIR

_FIRST, _INNER, _LAST = range(3)  # the parts of an axis

Zone = tuple[int, ...]  # a part of each axis


class Piece(NamedTuple):
    """One formula at many nodes. `nodes` has a column for each axis."""

    formula: Formula
    constants: Floats
    nodes: Indices
    is_extra: bool = False  # added at an end, where the user's model has another row or none


class Equation:
    """`rows` and `inactive` are keyed by the positions of the user's points."""

    def __init__(self, rules: Rules, address: Address, is_relation: bool) -> None:
        self.rules, self.address, self.is_relation = rules, address, is_relation
        self.axes = [rules.fields.axes[a] for a in address.axes]
        self.rows: dict[tuple[int, ...], FormulaRow] = {}
        self.inactive: dict[tuple[int, ...], FormulaRow] = {}
        self.is_indexed = True  # or its rows were made one by one, and only look alike
        self.rule: AuditedRule | None = None
        self.fields: dict[Field, None] = {}  # those that its rows on meshes have used
        self._trusted: dict[Zone, bool] = {}
        self._unambiguous: set[Zone] = set()

    @property
    def name(self) -> str:
        return self.address.name()

    def add_row(
        self,
        table: dict[Any, FormulaRow],
        expression: Any,
        times: Coordinates,
        has_rule: bool = True,
    ) -> None:
        """`table` is `rows` or `inactive`."""
        axes, rules = self.address.axes, self.rules
        row = rules.row(expression, self.is_relation, dict(zip(axes, times, strict=True)), has_rule)
        table[rules.fields.points(axes, times)] = require_local(row, self.address, rules)

    def offer_rule(self, component: Any, times: Coordinates) -> None:
        """Of the blocks that have the component, the last but one is the most typical."""
        pairs = zip(self.axes, times, self.address.indexing_axes, strict=True)
        typical = all(is_given or len(a.points) == 2 or a.is_inside(t) for a, t, is_given in pairs)
        if self.rules.new_points.is_in_timed_block(self.address):
            self.use_rule(None, None, ())
        elif typical and self.address.indexing_axes.any() and rule_of(component):
            self.use_rule(self.rules.frozen.rule(component), component.parent_block(), times)

    def use_rule(self, rule: Any, block: Any, times: Coordinates) -> None:
        """The arguments are those of `RuleCalls`."""
        gives = Gives.RELATION if self.is_relation else Gives.EXPRESSION
        self.rules.n_ruled += self.rule is None
        self.rule = AuditedRule(RuleCalls(self.rules, self.address, gives, rule, block, times))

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
        self.fields |= {leaf.field: None for piece in found for leaf in piece.formula.leaves}
        return found

    def _is_missing(self, a: int, at_end: list[Piece], inner: list[Piece]) -> bool:
        """Whether Radau's method needs the inner row at the closed end, unlike other schemes."""

        def order(pieces: list[Piece]) -> int:
            leaves = (leaf for piece in pieces for leaf in piece.formula.leaves)
            return max((derivative_order(leaf.field, a) for leaf in leaves), default=0)

        if order(inner) > 1:
            return order(at_end) < 2
        return not (at_end or self.rules.fields.axes[a].has_closing_rows) and order(inner) == 1

    def _in_zone(self, zone: Zone, nodes: list[Indices], meshes: Sequence[Mesh]) -> list[Piece]:
        times = [mesh.sample_times[indices] for mesh, indices in zip(meshes, nodes, strict=True)]
        for k, part in enumerate(zone):
            points, hair = self.axes[k].points, HAIR * meshes[k].widths[[0, -1]]
            hair = np.maximum(hair, 2 * np.spacing(np.abs(points[[0, -1]])))
            # An inner row that is wanted at an end must not be taken for the condition there.
            inside = np.clip(times[k], points[0] + hair[0], points[-1] - hair[1])
            times[k] = inside if part == _INNER else points[_part(0, part)]
        if self.rule is None or not self._is_trusted(self.rule, zone):
            return self._copied(zone, nodes, times)
        with self.rule.calls.explaining_errors():
            found = list(self.rule.rows(times, [part == _INNER for part in zone]))
        by_formula: dict[Formula, list[tuple[Floats, Indices]]] = {}
        for row, chosen in found:
            if row is not None:
                grid = _grid([indices[part] for indices, part in zip(nodes, chosen, strict=True)])
                constants = np.broadcast_to(row.constants, (len(grid), len(row.constants)))
                by_formula.setdefault(row.formula, []).append((constants, grid))
        self._refuse_namesakes(by_formula)
        columns = ((formula, zip(*parts, strict=True)) for formula, parts in by_formula.items())
        return [Piece(formula, np.vstack(x), np.vstack(at)) for formula, (x, at) in columns]

    def _refuse_namesakes(self, formulas: Iterable[Formula]) -> None:
        """In a clone, a rule may still reach the model that it was written for."""
        model = self.rules.new_points.model.model()
        for field in (leaf.field for formula in formulas for leaf in formula.leaves):
            if field.axes or field.sample is None or field.sample.model() is model:
                continue
            namesake = model.find_component(field.sample.name) if field.known.all() else None
            if namesake is not None and getattr(namesake, "value", None) != field.values.item():
                raise NoMeshError(
                    f"the rule of {self.name} reads {field.sample.name} of another model, where it "
                    "has another value. Have it read that from its first argument"
                )

    def _is_trusted(self, rule: AuditedRule, zone: Zone) -> bool:
        """Whether the rule gives the rows that the model has in a zone, or else next to it."""
        if zone not in self._trusted:
            self._trusted[zone] = False
            if ((np.array(zone) == _INNER) & rule.calls.follows).any():
                # If it cannot be called between the points, they are copied.
                with rule.calls.going_on_after_errors():
                    self._trusted[zone] = self._gives_rows(rule, zone)
        return self._trusted[zone]

    def _gives_rows(self, rule: AuditedRule, zone: Zone) -> bool:
        if any(at in self.inactive for at in itertools.product(*self._sources(zone))):
            return False
        # An axis without inner points has only its ends to check the rule against.
        pairs = zip(self.axes, zone, strict=True)
        parts = [(_FIRST, _LAST) if p == _INNER and len(a.points) == 2 else (p,) for a, p in pairs]
        for witness in itertools.product(*parts):
            is_inner = [part == _INNER for part in witness]
            if rule.misses(self.inactive | self.rows, self._sources(witness), is_inner):
                return False
        rule.calls.row(self._line(zone, lambda axis: spread_times(axis, 1).item()))
        return True

    def _line(self, zone: Zone, inner: Any) -> Coordinates:
        """The time of each axis that the zone is at an end of, and `inner(axis)` for the others."""
        pairs = zip(self.axes, zone, strict=True)
        return tuple(inner(a) if p == _INNER else a.points[_part(0, p)].item() for a, p in pairs)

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
            points = axis.points[sources[k]]
            constants = resampled(self.name, axis, points, constants, k, times[k])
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
            is_new = changes.any(axis=1) & (switches == points[1:]) if len(switches) else []
            axis.new_at.setdefault(self.name, set()).update(switches[is_new].tolist())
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
        for k, axis in enumerate(() if zone in self._unambiguous else self.axes):
            if zone[k] != _INNER or axis.discretised:
                continue
            across = (source for j, source in enumerate(self._sources(zone)) if j != k)
            for others in itertools.product(*across):
                keys = ((*others[:k], i, *others[k:]) for i in range(len(axis.points)))
                rows = list(map(self.rows.get, keys))
                source = rows[axis.closed_end] if len(rows) == 2 else rows[1]
                outer = (row for row in (rows[0], rows[-1]) if row and source)
                ends = [row for row in outer if source and row.formula is source.formula]
                is_alike = all(rows_agree(row, source) for row in (*rows[1:-1], *ends))
                is_off = source is None and bool(self.inactive)
                closing = rows[axis.closed_end]
                witnesses = (
                    ends + rows[1:-1] if closing is None or rows_agree(closing, source) else []
                )
                if not is_alike or not (is_off or self._is_steady(zone, k, witnesses)):
                    raise NoMeshError(
                        f"{self.name} changes along {axis.name}, and no rule says how it does so "
                        f"between the points that the set has now{self._why_no_rule()}. Give the "
                        "input to pyestim.schedule, and put its element into the equation"
                    )
        self._unambiguous.add(zone)

    def _is_steady(self, zone: Zone, k: int, witnesses: list[Any]) -> bool:
        """Whether nothing suggests that a rule which cannot be trusted changes along an axis."""
        if self.rule is None or not self.rule.calls.follows[k]:
            return True
        varies = self.rule.varies(self._line(zone, lambda _: None), k)
        return len(witnesses) > 2 if varies is None else not varies

    def _why_no_rule(self) -> str:
        if self.rule is None:
            return ""
        error = self.rule.calls.last_error
        return f" (its own {f'raised {error}' if error else 'no longer gives the rows it gave'})"


def _part(count: int, part: int) -> Indices:
    if part == _INNER:
        return np.arange(1, count - 1)
    return np.array([0 if part == _FIRST else count - 1])


def _grid(parts: Sequence[Indices]) -> Indices:
    """Every combination, a row for each."""
    if len(parts) == 1:
        return parts[0][:, None]
    return np.stack(np.meshgrid(*parts, indexing="ij"), axis=-1).reshape(-1, len(parts))
