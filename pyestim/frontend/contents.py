"""One pass over a model that finds its active parts and refuses those that are not an NLP."""

from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.dae import DerivativeVar, Integral

from pyestim.errors import ModelError

_SUPPORTED = (pyo.Block, pyo.Suffix, pyo.Constraint, pyo.Objective)
_REMEDIES = {"Arc": "Expand it with TransformationFactory('network.expand_arcs').apply_to(model)."}


@dataclass
class Contents:
    """The active constraints and objectives of a model, and its suffixes by local name."""

    constraints: list[Any] = field(default_factory=list)
    objectives: list[Any] = field(default_factory=list)
    suffixes: dict[str, list[Any]] = field(default_factory=dict)

    held: list[tuple[Any, Any]] = field(default_factory=list)  # fixed Vars and mutable Params

    def labels(self, name: str) -> list[tuple[Any, Any]]:
        """The keys and values of every suffix of that name."""
        return [item for suffix in self.suffixes.get(name, ()) for item in suffix.items()]


def read_contents(model: Any) -> Contents:
    """Collect the active parts of a block and of the active blocks below it."""
    contents = Contents()
    constraints: dict[int, Any] = {}  # by id, because a Reference repeats its target
    for block in model.block_data_objects(active=True):
        for component in block.component_objects(active=True, descend_into=False):
            ctype = component.ctype
            if ctype is pyo.Constraint:
                constraints.update((id(c), c) for c in component.values() if _applies(c, component))
            elif ctype is pyo.Var:
                contents.held += [(v, v.value) for v in component.values() if v.fixed]
            elif ctype is pyo.Param:
                if component.mutable:
                    contents.held += [(p, p(exception=False)) for p in component.sparse_values()]
            elif ctype is pyo.Suffix:
                contents.suffixes.setdefault(component.local_name, []).append(component)
            elif ctype is pyo.Objective:
                contents.objectives.extend(o for o in component.values() if o.active)
            elif ctype in (DerivativeVar, Integral):
                _require_discretised(component, block)
            else:
                refuse_if_unsupported(component)
    contents.constraints = list(constraints.values())
    return contents


def refuse_if_unsupported(component: Any) -> None:
    """Raise for an active component that means something to a solver, but nothing to an NLP."""
    ctype = component.ctype
    if ctype in _SUPPORTED or not issubclass(ctype, ActiveComponent):
        return
    for member in component.values():
        if member.active:
            remedy = "Transform it into smooth constraints, or deactivate it."
            raise ModelError(
                f"IPOPT cannot solve {member.name}, which is an active {ctype.__name__}. "
                + _REMEDIES.get(ctype.__name__, remedy)
            )


def _applies(constraint: Any, listed_in: Any) -> bool:
    if constraint.parent_component() is listed_in:
        return bool(constraint.active)
    owner = constraint  # Reached through a Reference, whose target may be on an inactive block.
    while owner is not None and owner.active:
        owner = owner.parent_block()
    return owner is None


def _require_discretised(component: Any, block: Any) -> None:
    if component.ctype is DerivativeVar:
        done = block.component(component.local_name + "_disc_eq") is not None
    else:
        done = bool(component.get_continuousset().get_discretization_info())
    if not done:
        raise ModelError(
            f"{component.name} is not discretised. Once the equations are declared, and before "
            "labelling, call TransformationFactory('dae.collocation').apply_to(model, nfe=20, "
            "ncp=3) or use 'dae.finite_difference'."
        )
