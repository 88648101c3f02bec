"""The numbers that a rule can see. If it switches, that is most likely at one of them."""

import functools
import types
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyestim.frontend.copying import is_users, nested_code

_MOST_NUMBERS = 20_000
# A rule that sees one of these may keep its times in another unit.
_CONVERSIONS, _MOST_CONVERTED = {24, 60, 1440, 3600, 86400}, 200
_DEPTH = 16  # of helpers, containers and attributes


def numbers_in_sight(rules: Iterable[Any], block: Any) -> list[float]:
    """In their code, in the variables that they read, and in the model's Params that they name."""
    found: set[float] = set()
    converted: set[float] = set()
    seen: dict[int, Any] = {}
    names: set[str] = set()
    pending = list(rules)
    for _ in range(_DEPTH):
        things, pending = [thing for thing in pending if id(thing) not in seen], []
        for function in (thing for thing in things if is_users(thing)):
            names.update(name for code in nested_code(function.__code__) for name in code.co_names)
        for thing in things:
            seen[id(thing)] = thing
            if isinstance(thing, Real):
                found.add(float(thing))
            elif len(found) + len(pending) < _MOST_NUMBERS:
                pending += _parts(thing, names)
        pending += (
            vars(b)[name] for b in (block, block.model()) for name in names & vars(b).keys()
        )
    for factor in found & _CONVERSIONS if len(found) < _MOST_CONVERTED else ():
        converted |= {each for number in found for each in (number / factor, number * factor)}
    return sorted(number for number in found | converted if number == number)


def _parts(thing: Any, names: set[str]) -> Iterator[Any]:
    if is_users(thing):
        for code in nested_code(thing.__code__):
            yield from code.co_consts
            yield from (thing.__globals__[n] for n in code.co_names if n in thing.__globals__)
        yield from (thing.__defaults__, thing.__kwdefaults__)
        yield from (c.cell_contents for c in thing.__closure__ or () if c != types.CellType())
    elif isinstance(thing, types.MethodType):
        yield from (thing.__func__, thing.__self__)
    elif isinstance(thing, functools.partial):
        yield from (thing.func, thing.args, thing.keywords)
    elif isinstance(thing, pd.DataFrame | pd.Series):
        yield from (thing.index.to_numpy(), thing.to_numpy())
    elif isinstance(thing, np.ndarray):
        yield from thing.ravel()[:_MOST_NUMBERS].tolist()
    elif hasattr(type(thing), "ctype"):
        yield from _held_by(thing, names)
    elif isinstance(thing, Mapping):
        yield from (*thing.keys(), *thing.values())
    elif isinstance(thing, list | tuple | set | frozenset):
        yield from thing
    elif hasattr(thing, "__dict__") and not isinstance(thing, types.FunctionType):
        attributes = {**vars(type(thing)), **vars(thing)}
        # An interpolator keeps its knots in attributes that no rule names.
        is_table = callable(thing) and not isinstance(thing, type)
        for name, value in attributes.items():
            if name in names or name == "__call__" or (is_table and isinstance(value, np.ndarray)):
                yield value


def _held_by(component: Any, names: set[str]) -> Iterator[Any]:
    if isinstance(component, pyo.Param | pyo.Var):
        for element in component._data.values():
            if not hasattr(element, "is_fixed") or element.is_fixed():
                yield getattr(element, "_value", element)
    elif isinstance(component, pyo.Block):
        yield from (vars(component)[name] for name in names & vars(component).keys())
    elif type(component).ctype is pyo.Set or component.ctype is pyo.Set:
        yield from component if not component.is_indexed() and component.isfinite() else ()
