"""Errors that are both pyestim's and of the types that parmest raises, and checks that use them."""

from collections.abc import Sequence
from enum import Enum
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pyestim.support.errors import ArgumentError, ModelError, unknown_name

Choice = TypeVar("Choice", bound=Enum)


class BadArgumentError(ArgumentError, TypeError, AssertionError):
    """For what parmest checks with an assertion, a TypeError or a ValueError."""


class RefusedError(ArgumentError, RuntimeError):
    """For a request that parmest refuses with a RuntimeError."""


class MissingPartError(ModelError, AttributeError):
    """An experiment or its model lacks something that parmest looks up by name."""


def require(condition: object, name: str, value: Any, remedy: str) -> None:
    """Refuse an argument unless the condition holds."""
    if not condition:
        plain = value is None or isinstance(value, str | Real)
        shown = repr(value) if plain else f"a {type(value).__name__}"
        raise BadArgumentError(f"{name} is {shown}. Give {remedy}.")


def whole_number(value: Any, name: str, least: int, most: int | None = None) -> int:
    """An integer within limits."""
    fits = isinstance(value, Integral) and int(value) >= least
    fits = fits and (most is None or value <= most)
    limits = f", {least} or more" if most is None else f" from {least} to {most}"
    require(fits, name, value, f"a whole number{limits}")
    return int(value)


def flag(value: Any, name: str) -> None:
    """Refuse what is not True or False, which is mostly an argument in the wrong place."""
    require(isinstance(value, bool | np.bool_), name, value, "True or False")


def frame(value: Any, name: str) -> None:
    """Refuse what is not a DataFrame."""
    require(isinstance(value, pd.DataFrame), name, value, "a DataFrame")


def sequence(value: Any, name: str, of: str) -> list[Any]:
    """A list, from a list or anything that serves as one."""
    require(isinstance(value, list | tuple | np.ndarray | pd.Index), name, value, f"a list of {of}")
    return list(value)


def level(value: Any, name: str) -> None:
    """Refuse a confidence level that is no probability."""
    require(isinstance(value, Real) and 0 <= float(value) <= 1, name, value, "a level from 0 to 1")


def levels(values: Any) -> list[float]:
    """The argument `alphas`."""
    alphas = sequence(values, "alphas", "confidence levels, such as [0.9, 0.95]")
    for alpha in alphas:
        level(alpha, "One of alphas")
    return alphas


def one_of(value: Any, name: str, choices: Sequence[str]) -> None:
    """Refuse a name that is not among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise BadArgumentError(*unknown_name(name, value, choices, "Invalid argument").args)


def member(value: Any, name: str, choices: type[Choice]) -> Choice:
    """A member of an enumeration, given as text, as itself, or as Pyomo's member of that name."""
    text = value.value if isinstance(value, Enum) else value
    one_of(text, name, [choice.value for choice in choices])
    return choices(text)


def reseed(seed: Any) -> None:
    """Seed NumPy's global generator as parmest does: later unseeded draws then match too."""
    if seed is not None:
        np.random.seed(whole_number(seed, "seed", 0, 2**32 - 1))
