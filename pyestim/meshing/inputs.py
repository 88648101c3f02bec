"""The values of a fixed Var or a Param at any times, and at the nodes of a new mesh."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyestim.frontend.closures import rule_of
from pyestim.meshing.axes import Axis, NoMeshError
from pyestim.meshing.definitions import Programme
from pyestim.meshing.fields import Coordinates, Field
from pyestim.meshing.formulas import FormulaRow, node_values
from pyestim.meshing.radau import Mesh
from pyestim.meshing.rules.audit import AuditedRule
from pyestim.meshing.rules.calls import Gives, RuleCalls
from pyestim.meshing.rules.probes import AnyTime, AnyValue
from pyestim.meshing.rules.recorder import Rules
from pyestim.meshing.rules.survey import spread_times
from pyestim.meshing.signals import Signal, resampled, varies
from pyestim.support.arrays import Floats, Mask
from pyestim.support.errors import listing

_ENDS_AND_INSIDE = (slice(0, 1), slice(1, -1), slice(-1, None))


class Inputs:
    """An input follows the rule that initialised it, if that still gives all its values."""

    def __init__(self, rules: Rules) -> None:
        self.rules, self.fields, self.axes = rules, rules.fields, rules.fields.axes
        self._ruled: dict[Field, AuditedRule | None] = {}
        self._bounds: dict[tuple[Field, bool], AuditedRule | None] = {}
        self._steady: dict[Field, bool] = {}
        self._signals: dict[Field, Signal] = {}

    def require_unambiguous(self, field: Field) -> None:
        name = field.address.name()
        for k, a in enumerate(field.axes):
            axis = self.axes[a]
            unknown = np.vectorize(self.fields.is_unknown, otypes=[bool])(field.elements)
            if _inner(unknown, k).all(axis=-1).any() and axis.discretised:
                raise NoMeshError(f"{name} is unknown at every point of {axis.name}")
            known, values = np.moveaxis(field.known, k, -1), np.moveaxis(field.values, k, -1)
            whole = _runs_through(field, k, axis)
            # A value that is fixed at only some inner points is a condition there.
            pins = (known & ~whole[..., None]).reshape(-1, len(axis.points)).any(axis=0)
            axis.required.update(axis.points[pins].tolist())
            if axis.discretised or not whole.any() or self.rule(field):
                continue
            # Along the boundary of a state, the first value is its initial condition.
            skipped = int(a in field.state_of and not field.known.all())
            for line in values[whole][:, skipped:]:
                if len(given := line[~np.isnan(line)]) and varies(given):
                    raise NoMeshError(
                        f"{name} has different values on {axis.name} "
                        f"({listing(f'{v:g}' for v in given)}), and nothing says how it goes from "
                        "one to the next. Give them to pyestim.schedule(component, {time: value, "
                        "...})"
                    )
            self._refuse_other_course(field, k, whole)

    def _refuse_other_course(self, field: Field, k: int, whole: Mask) -> None:
        """Its values are all the same, but its rule may say that others lie between them."""
        if (rule := self._offered(field)) is None:
            return
        is_param = not field.sample.is_variable_type()
        for others in map(list, np.argwhere(whole)):
            points = [[i] for i in (*others[:k], 0, *others[k:])]
            line = [axis.points[i].item() for axis, (i,) in zip(rule.axes, points, strict=True)]
            points[k], line[k] = [0, len(rule.axes[k].points) - 1], None
            if rule.varies(tuple(line), k):
                rule.calls.refuse_overwritten()
                # The rule of a Var is only a first guess, unless the Var was fixed where it stood.
                if is_param or self._gives_values(rule, field, points, [False] * len(points)):
                    raise NoMeshError(
                        f"{field.address.name()} has one value at the points of "
                        f"{rule.axes[k].name}, and a rule that gives it others between them. Give "
                        "its course to pyestim.schedule, or set it with a Constraint"
                    )

    def _offered(self, field: Field) -> AuditedRule | None:
        if field.sample is None or field.sample.is_expression_type():
            return None
        rules, address, component = self.rules, field.address, field.sample.parent_component()
        if rules.new_points.is_in_timed_block(address):
            return AuditedRule(RuleCalls(rules, address, Gives.NUMBER))
        if not (address.indexing_axes.any() and rule_of(component)):
            return None
        place = (component.parent_block(), self.fields.address(field.sample)[1])
        return AuditedRule(
            RuleCalls(rules, address, Gives.NUMBER, rules.frozen.rule(component), *place)
        )

    def rule(self, field: Field) -> AuditedRule | None:
        """The one that an input follows, if there is one."""
        if field not in self._ruled:
            self._ruled[field] = None  # also for a rule that reads its own component
            if field.axes and field.known.all() and (rule := self._offered(field)):
                parts = [[range(len(a.points))[p] for p in _ENDS_AND_INSIDE] for a in rule.axes]
                zones = (
                    ([list(of_axis[p]) for of_axis, p in zip(parts, zone, strict=True)], zone)
                    for zone in itertools.product(range(3), repeat=len(parts))
                )
                with rule.calls.going_on_after_errors():
                    rule.calls.row(tuple(spread_times(axis, 1).item() for axis in rule.axes))
                    tests = ((at, [p == 1 for p in zone]) for at, zone in zones if all(at))
                    if all(self._gives_values(rule, field, *test) for test in tests):
                        self._ruled[field], field.follows_rule = rule, True
        return self._ruled[field]

    def _gives_values(
        self, rule: AuditedRule, field: Field, points: list[list[int]], is_inner: list[bool]
    ) -> bool:
        given = [at for at in itertools.product(*points) if not np.isnan(field.values[at])]
        rows = {at: self.rules.number_row(field.values[at]) for at in given}
        if not any(is_inner) and len(given) > 1:
            alone = ([[i] for i in at] for at in given)
            return all(self._gives_values(rule, field, at, is_inner) for at in alone)
        with rule.calls.going_on_after_errors():
            return not (rows and rule.misses(rows, points, is_inner) & rows.keys())
        return False

    def value(self, field: Field, times: Coordinates) -> Any:
        """A number; None if it has none; or something that fails in use if it cannot be told."""
        if self._is_steady(field):
            value = field.values[field.known == field.known.all()][0].item()
            return None if math.isnan(value) else value
        if probe := [time for time in times if type(time) is AnyTime]:
            return probe[0].value
        at = tuple(map(float, times))
        if isinstance(field.definition, Programme):
            return _level(field.definition, at[0])
        if (rule := self.rule(field)) is not None:
            row = rule.row_at(at)
            return None if row is None else row.constants.item()
        values = field.values
        for k in reversed(range(len(at))):
            points = self.axes[field.axes[k]].points
            values = values.take(points.searchsorted(at[k]), k) if at[k] in points else values
        if not varies(values.ravel()):
            return values.ravel()[0].item()
        if len(at) > 1 or not (field.known.all() and self.axes[field.axes[0]].discretised):
            return AnyValue()
        if field not in self._signals:
            axis, given = self.axes[field.axes[0]], ~np.isnan(values)
            self._signals[field] = Signal(
                field.address.name(), axis, axis.points[given], values[given]
            )
        return self._signals[field](np.array(at)).item()

    def _is_steady(self, field: Field) -> bool:
        """Whether it is an input with one value, or a variable with one initial value."""
        if field not in self._steady:
            self._steady[field] = False
            values = field.values[field.known == field.known.all()]
            if isinstance(programme := field.definition, Programme):
                self._steady[field] = (
                    programme.schedule.is_numeric and not programme.schedule.breaks
                )
            elif np.isnan(values).all() or np.ptp(values) == 0:
                rule, is_given = self.rule(field), not np.isnan(values).any()
                self._steady[field] = rule is None or (is_given and rule.is_constant)
        return self._steady[field]

    def on(self, field: Field, meshes: Sequence[Mesh]) -> tuple[Mask, Floats]:
        """Where a field is known on new meshes, and its values there."""
        if (rule := self.rule(field)) is None:
            return _resampled(field, self.axes, meshes)
        values = _numbers(rule, [meshes[a].sample_times for a in field.axes])
        return np.ones(values.shape, dtype=bool), values

    def bound_on(self, field: Field, is_upper: bool, meshes: Sequence[Mesh]) -> Floats | None:
        """On new meshes, if a rule moves that bound with time, and nobody has set it since."""
        if (field, is_upper) not in self._bounds:
            self._bounds[field, is_upper] = self._bound_rule(field, is_upper)
        if (rule := self._bounds[field, is_upper]) is not None:
            with contextlib.suppress(NoMeshError):  # It may look its time up in a table.
                return _numbers(rule, [meshes[a].nodes for a in field.axes])
        self._bounds[field, is_upper] = None
        return None

    def _bound_rule(self, field: Field, is_upper: bool) -> AuditedRule | None:
        if field.sample is None or not field.address.indexing_axes.any() or field.known.all():
            return None
        component = field.sample.parent_component()
        if (both := self.rules.frozen.bounds_rule(component)) is None:
            return None

        def bound(block: Any, *index: Any) -> Any:
            given = both(block, *index)[is_upper]
            return (-math.inf, math.inf)[is_upper] if given is None else given

        place = (component.parent_block(), self.fields.address(field.sample)[1])
        rule = AuditedRule(RuleCalls(self.rules, field.address, Gives.NUMBER, bound, *place))
        with rule.calls.going_on_after_errors():
            if not rule.is_constant:
                limits = field.upper if is_upper else field.lower
                points = itertools.product(*(axis.points.tolist() for axis in rule.axes))
                given = [_number(rule.calls.row(at)) for at in points]
                return rule if np.allclose(given, limits.ravel(), atol=0) else None
        return None


def _number(row: FormulaRow | None) -> float:
    return math.nan if row is None else float(row.constants.item())


def _numbers(rule: AuditedRule, times: Sequence[Floats]) -> Floats:
    values = np.empty([len(along) for along in times])
    with rule.calls.explaining_errors():
        for zone in itertools.product(_ENDS_AND_INSIDE, repeat=len(times)):
            is_inner = [part is _ENDS_AND_INSIDE[1] for part in zone]
            in_zone = [along[part] for along, part in zip(times, zone, strict=True)]
            for row, chosen in rule.rows(in_zone, is_inner):
                values[zone][tuple(chosen)] = _number(row)
    return values


def _level(programme: Programme, time: float) -> Any:
    (which,), (weights,), level = *programme.schedule.weights(np.array([time])), 0.0
    for row, weight in zip((programme.levels[i] for i in which), weights.tolist(), strict=True):
        if type(row) is not float:
            fields = (leaf.field for leaf in row.formula.leaves)
            known = [f.values.item() if f.known.all() and not f.axes else None for f in fields]
            if (row := node_values(row, known)[row.formula.root]) is None:
                return AnyValue()  # It moves in the fit, which no number can follow.
        level += weight * row
    return level


def _inner(values: Any, k: int) -> Any:
    """The inner points of dimension `k`, which comes last; or both ends if there are none."""
    lines = np.moveaxis(values, k, -1)
    return lines[..., 1:-1] if lines.shape[-1] > 2 else lines


def _runs_through(field: Field, k: int, axis: Axis, known: Mask | None = None) -> Mask:
    """For each line along an axis, whether the field is known all along its inside."""
    known = field.known if known is None else known
    if not axis.discretised:
        twice = len(axis.points) == 2 and field.axes[k] in field.second_order
        return np.asarray(np.moveaxis(known, k, -1).all(axis=-1) & (not twice))
    return np.asarray(_inner(known, k).all(axis=-1))


def _resampled(field: Field, axes: Sequence[Axis], meshes: Sequence[Mesh]) -> tuple[Mask, Floats]:
    known, values = field.known, field.values
    for k, a in enumerate(field.axes):
        axis, mesh = axes[a], meshes[a]
        whole = _runs_through(field, k, axis, known).ravel()
        lines, old = np.moveaxis(known, k, -1), np.moveaxis(values, k, -1)
        shape = (*lines.shape[:-1], len(mesh.nodes))
        lines, old = (part.reshape(-1, len(axis.points)) for part in (lines, old))
        new = np.full((len(lines), len(mesh.nodes)), np.nan)
        new_known = np.repeat(whole[:, None], len(mesh.nodes), axis=1)
        for i in np.flatnonzero(whole):
            usable = lines[i] & ~np.isnan(old[i])
            usable[0] &= axis.discretised or not usable[1:].any()
            if usable.any():
                given = (axis.points[usable], old[i, usable], 0)
                new[i] = resampled(field.address.name(), axis, *given, mesh.sample_times)
        # The ends, and the conditions in between, stay as the user has them.
        kept = np.flatnonzero(np.isin(axis.points, [*axis.required, *axis.points[[0, -1]]]))
        at = mesh.node_at(axis.points[kept])
        stays = ~whole[:, None] | np.isin(kept, (0, len(axis.points) - 1))
        new_known[:, at] = np.where(stays, lines[:, kept], new_known[:, at])
        new[:, at] = np.where(stays & ~np.isnan(old[:, kept]), old[:, kept], new[:, at])
        known, values = (np.moveaxis(part.reshape(shape), -1, k) for part in (new_known, new))
    return known, values
