"""The values of a fixed Var or a Param at the nodes of a new mesh."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyestim.frontend.closures import rule_of
from pyestim.meshing.axes import Axis, NoMeshError
from pyestim.meshing.fields import Address, Field, Fields
from pyestim.meshing.probes import WatchedTime
from pyestim.meshing.radau import Mesh
from pyestim.meshing.rules import Rules
from pyestim.meshing.signals import resampled, varies
from pyestim.support.arrays import Floats, Mask
from pyestim.support.errors import listing
from pyestim.support.tolerances import HAIR

_AGREEMENT = 1e-6  # of a function with the values that it once gave, a hair's breadth away in time


def read_input(field: Field, fields: Fields, rules: Rules) -> None:
    """Find what a field's known values depend on, and refuse those that are ambiguous."""
    axes, missing = [fields.axes[a] for a in field.axes], np.equal(field.elements, None)  # type: ignore[call-overload]
    if isinstance(field.sample.parent_component(), pyo.Param):
        field.known |= missing  # An element of a Param appears only once it is used.
    if field.known.all() and len(axes) == 1 and field.address.indexing_axes.all():
        field.function = _function(field, axes[0], rules)
    for k, axis in enumerate(axes):
        unknown = np.vectorize(fields.is_unknown, otypes=[bool])(field.elements)
        if _inner(unknown, k).all(axis=-1).any() and axis.discretised:
            raise NoMeshError(f"{field.address.name()} is unknown at every point of {axis.name}")
        known, values = np.moveaxis(field.known, k, -1), np.moveaxis(field.values, k, -1)
        whole = _runs_through(field, k, axis)
        # A value that is fixed at only some inner points is a condition there.
        pins = (known & ~whole[..., None]).reshape(-1, len(axis.points)).any(axis=0)
        axis.required.update(axis.points[pins].tolist())
        if axis.discretised or field.function:
            continue
        # Along the boundary of a state, the first value is its initial condition.
        skipped = int(field.axes[k] in field.state_of and not field.known.all())
        for line in values[whole][:, skipped:]:
            if len(given := line[~np.isnan(line)]) and varies(given):
                raise NoMeshError(
                    f"{field.address.name()} has different values on {axis.name} "
                    f"({listing(f'{v:g}' for v in given)}), and nothing says how it goes from one "
                    "to the next. Give them to pyestim.schedule(component, {time: value, ...})"
                )


def _function(field: Field, axis: Axis, rules: Rules) -> Callable[..., float] | None:
    """The rule that initialised a field, if it is a function of time that gives all its values."""
    component = field.sample.parent_component()
    if (rule := rules.frozen.of(rule_of(component))) is None:
        return None
    function = partial(_value_at, rule, component.parent_block(), field.address)
    hair = HAIR * np.gradient(axis.points)
    given = ~np.isnan(field.values)
    try:
        beside = np.clip(axis.points + np.array([[-hair], [hair]]), *axis.points[[0, -1]])
        sides = [list(map(function, times)) for times in beside.tolist()]
    except Exception:  # It looks its values up, or reads the model, so they are taken as they are.
        return None
    slack = _AGREEMENT * np.abs(field.values[given]).max(initial=0.0)
    agrees = (np.abs(np.array(sides) - field.values) <= slack).any(axis=0)
    return function if agrees[given].all() else None


def _value_at(rule: Any, block: Any, address: Address, time: float) -> float:
    return float(pyo.value(rule(block, *address.index_at((time,))[-address.levels[-1][1] :])))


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


def known_values(field: Field, axes: Sequence[Axis], meshes: Sequence[Mesh]) -> tuple[Mask, Floats]:
    """Where a field is known on new meshes, and its values there."""
    known, values = field.known, field.values
    if field.function is not None:
        (a,) = field.axes
        times = (WatchedTime(t, a, axes[a].jumps) for t in meshes[a].sample_times.tolist())
        values = np.array([field.function(time) for time in times])
        return np.ones(len(values), dtype=bool), values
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
                new[i] = resampled(axis, axis.points[usable], old[i, usable], 0, mesh.sample_times)
        # The ends, and the conditions in between, stay as the user has them.
        kept = np.flatnonzero(np.isin(axis.points, [*axis.required, *axis.points[[0, -1]]]))
        at = mesh.node_at(axis.points[kept])
        stays = ~whole[:, None] | np.isin(kept, (0, len(axis.points) - 1))
        new_known[:, at] = np.where(stays, lines[:, kept], new_known[:, at])
        new[:, at] = np.where(stays & ~np.isnan(old[:, kept]), old[:, kept], new[:, at])
        known, values = (np.moveaxis(part.reshape(shape), -1, k) for part in (new_known, new))
    return known, values
