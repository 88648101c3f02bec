"""Tells which side of a jump a quantity has at the very time of that jump.

A mesh has the old value there. But a rule such as `t >= 5` gives the new one, and so does all that
follows from it at once. Such a quantity is read just after the jump.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

from pyestim.meshing.definitions import Derivative, Named
from pyestim.meshing.equations import Equation
from pyestim.meshing.fields import Field
from pyestim.meshing.inputs import Inputs


class Sides:
    def __init__(self, equations: list[Equation], inputs: Inputs) -> None:
        self._equations, self._inputs = equations, inputs

    def new_at(self, field: Field, a: int, times: Iterable[float]) -> set[float]:
        """Those of some jumps on an axis at which the field has its new value already."""
        times, axis, found = set(times), self._inputs.axes[a], set[float]()
        for source in self._sources(field, a) if times else ():
            rule = source.rule if isinstance(source, Equation) else self._inputs.rule(source)
            found |= times & axis.new_at.get(source.address.name(), set())
            if rule is not None and a in source.address.axes:
                k = source.address.axes.index(a)
                found |= {time for time in times - found if rule.is_new_at(k, time)}
        return found

    def _sources(self, field: Field, a: int) -> Iterator[Equation | Field]:
        """The equations and inputs that the field follows without delay."""
        pending, seen = [field], set[Equation | Field]()
        while pending:
            if (field := pending.pop()) in seen or a not in field.axes:
                continue
            seen.add(field)
            if isinstance(field.definition, Named):
                equations = [field.definition.equation]
            elif field.known.all():
                yield field
                continue
            elif a in field.state_of:
                continue
            else:
                # An equation with a rate gives that rate, and not the other variables in it.
                is_rate, using = _is_rate(field, a), self._using.get(field, [])
                equations = [e for e in using if any(_is_rate(f, a) for f in e.fields) == is_rate]
            for equation in equations:
                if equation not in seen:
                    seen.add(equation)
                    pending += equation.fields
                    yield equation

    @cached_property
    def _using(self) -> dict[Field, list[Equation]]:
        found: dict[Field, list[Equation]] = {}
        for equation in self._equations:
            for field in equation.fields:
                found.setdefault(field, []).append(equation)
        return found


def _is_rate(field: Field, a: int) -> bool:
    return isinstance(field.definition, Derivative) and field.definition.axis == a
