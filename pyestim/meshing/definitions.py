"""The fields that follow from others. Each gets its equation only at the nodes where it is used."""

from dataclasses import dataclass, field
from typing import Any

from pyestim.frontend.schedules import Schedule
from pyestim.meshing.fields import Field
from pyestim.meshing.formulas import FormulaRow


@dataclass(eq=False)
class Derivative:
    of: Field
    axis: int
    doses: list[tuple[float, FormulaRow]] = field(default_factory=list)  # times, and amounts


@dataclass(eq=False)
class Quadrature:
    """An Integral."""

    integrand: Field
    axis: int


@dataclass(eq=False)
class Named:
    """An Expression, or the integrand of an Integral."""

    equation: Any


@dataclass(eq=False)
class Programme:
    """A schedule. Its `levels` are numbers, or rows where they hold components."""

    schedule: Schedule
    levels: list[Any]


def derivative_order(of: Field, axis: int) -> int:
    """How many times a field has been differentiated along an axis."""
    definition = of.definition
    if not isinstance(definition, Derivative):
        return 0
    return derivative_order(definition.of, axis) + (definition.axis == axis)
