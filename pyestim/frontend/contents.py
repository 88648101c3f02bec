"""One pass over a model that finds its active parts and refuses those that are not an NLP."""

from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.dae import DerivativeVar, Integral

from pyestim.support.errors import ModelError

_SUPPORTED = (pyo.Block, pyo.Suffix, pyo.Constraint, pyo.Objective)
_REMEDIES = {"Arc": "Expand it with TransformationFactory('network.expand_arcs').apply_to(model)."}


@dataclass
class Contents:
    """The active constraints and objectives of a model, and its suffixes by local name."""

    constraints: list[Any] = field(default_factory=list)
    objectives: list[Any] = field(default_factory=list)
    suffixes: dict[str, list[Any]] = field(default_factory=dict)

    dynamic: list[Any] = field(default_factory=list)  # the DerivativeVars and Integrals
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
            if isinstance(component, DerivativeVar | Integral):
                _require_current(component, block)
                contents.dynamic.append(component)
            if ctype is pyo.Constraint:
                constraints.update((id(c), c) for c in component.values() if _applies(c, component))
            elif ctype in (pyo.Var, DerivativeVar):
                contents.held += [(v, v.value) for v in component.values() if v.fixed]
            elif ctype is pyo.Param:
                if component.mutable:
                    contents.held += [(p, p(exception=False)) for p in component.sparse_values()]
            elif ctype is pyo.Suffix:
                contents.suffixes.setdefault(component.local_name, []).append(component)
            elif ctype is pyo.Objective:
                contents.objectives.extend(o for o in component.values() if o.active)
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


def sets_of(component: Any) -> list[Any]:
    """The ContinuousSets of a DerivativeVar or an Integral."""
    if isinstance(component, DerivativeVar):
        return list(component.get_continuousset_list())
    return [component.get_continuousset()]


def is_discretised(members: Any) -> bool:
    return "scheme" in members.get_discretization_info()


def _require_current(component: Any, block: Any) -> None:
    has_rows = block.component(component.local_name + "_disc_eq") is not None
    late = component.ctype is DerivativeVar and all(map(is_discretised, sets_of(component)))
    if late and not has_rows:
        raise ModelError(
            f"{component.name} is not discretised, although its ContinuousSet is. Declare it "
            "before discretising, or leave the discretising to pyestim."
        )
