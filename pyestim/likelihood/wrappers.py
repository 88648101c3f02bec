"""Noise models that are made of others."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from pyestim.likelihood.correlated import Correlated
from pyestim.likelihood.independent import Constant, default_noise
from pyestim.likelihood.joint import JointNoise
from pyestim.likelihood.noise_model import NoiseModel
from pyestim.likelihood.scales import outputs_of
from pyestim.likelihood.serial import SerialMixer
from pyestim.records import Data
from pyestim.support.arrays import Indices, distinct
from pyestim.support.errors import ArgumentError, unknown_name


def as_noise_model(given: Any, where: str) -> NoiseModel | None:
    """The argument `noise`, or a `base`, which may map outputs to models."""
    if given is None or isinstance(given, NoiseModel):
        return given
    if isinstance(given, Mapping) and given:
        return _Mapping(tuple((_names(key), model) for key, model in given.items()))
    raise _no_noise_model(given, where)


def _no_noise_model(given: Any, where: str) -> ArgumentError:
    public = (n for n in NoiseModel._by_name if not n.startswith(("_", "ByOutput", "Family")))
    return ArgumentError(
        f"{where} is {given!r}. Give one of pyestim.noise's models with its parentheses: "
        f"{', '.join(name + '()' for name in sorted(public))}; or a dict of them by output."
    )


def _names(key: Any) -> tuple[str, ...]:
    return tuple(map(str, key)) if isinstance(key, tuple | frozenset) else (str(key),)


@dataclass(frozen=True)
class ByOutput(NoiseModel):
    """Pairs of output names and their model. Each other output gets the default for itself."""

    models: tuple[tuple[tuple[str, ...], NoiseModel], ...]
    _is_joint = True

    def __post_init__(self) -> None:
        for names, model in self.models:
            if not isinstance(model, NoiseModel):
                raise _no_noise_model(model, f"The noise of {', '.join(names)}")

    def _inner(self) -> Iterator[NoiseModel]:
        for _, model in self.models:
            yield from (model, *model._inner())

    def _owners(self, outputs: list[str]) -> Indices:
        """For each output the position of its model, or -1."""
        owner, covered = np.full(len(outputs), -1), np.full(len(outputs), np.inf)
        for k, (names, _) in enumerate(self.models):
            for name in names:
                found = _find_outputs(name, outputs)
                # A more specific name has the last word.
                taken = [j for j in found if len(found) <= covered[j]]
                owner[taken], covered[taken] = k, len(found)
        return owner

    def _of_output(self, output: str, outputs: list[str]) -> NoiseModel:
        owner = self._owners(outputs)
        if (k := owner[outputs.index(output)]) < 0:
            return Constant()
        theirs = [name for name, j in zip(outputs, owner, strict=True) if j == k]
        return self.models[k][1]._of_output(output, theirs)

    def _contribute(self, noise: JointNoise, rows: Indices) -> None:
        outputs, which = outputs_of(noise.data, rows)
        owner = self._owners(outputs)
        for k, (_, model) in enumerate(self.models):
            if len(chosen := rows[owner[which] == k]):
                model._contribute(noise, chosen)
        for j in np.flatnonzero(owner < 0):
            default_noise(noise.data, rows[which == j])._contribute(noise, rows[which == j])

    def _title(self) -> str:
        return "; ".join(f"{model._title()} for {', '.join(names)}" for names, model in self.models)


@dataclass(frozen=True)
class _Mapping(ByOutput):
    """As the user gives it. One model that covers every output is that model on its own."""

    def _for_data(self, data: Data) -> NoiseModel:
        owner = set(self._owners(distinct(data.output)[0]).tolist())
        if len(owner) == 1 and (k := owner.pop()) >= 0:
            return self.models[k][1]._for_data(data)
        return ByOutput(self.models)


def _find_outputs(name: str, outputs: list[str]) -> list[int]:
    """`C` covers `C[*,A]`, and `C[:, 'A']` is another spelling of that."""
    for spelling in (name, name.replace(", ", ",").replace("'", "").replace(":", "*")):
        if spelling in outputs:
            return [outputs.index(spelling)]
    whole = (output[: output.rfind("[")] if output.endswith("]") else "" for output in outputs)
    if not (found := [j for j, output in enumerate(whole) if output == name]):
        raise unknown_name("output", name, outputs, "noise")
    return found


@dataclass(frozen=True)
class _Wrapper(NoiseModel):
    base: Any = None
    _is_joint = True

    def __post_init__(self) -> None:
        kind = type(self)
        object.__setattr__(self, "base", as_noise_model(self.base, f"The base of {kind.__name__}"))
        if any(isinstance(model, kind) for model in self._inner()):
            raise ArgumentError(f"{kind.__name__} is given twice for one output. Leave one out.")
        for model in (model for model in self._inner() if not model._can_be_wrapped):
            raise ArgumentError(
                f"{kind.__name__} needs errors with a σ, which {model._title()} does not have. Use "
                f"{model._title()}() alone for those outputs; covariance('sandwich') allows for "
                "outliers and for correlation."
            )

    def _inner(self) -> Iterator[NoiseModel]:
        if self.base is not None:
            yield from (self.base, *self.base._inner())

    def _for_data(self, data: Data) -> NoiseModel:
        return self if self.base is None else replace(self, base=self.base._for_data(data))

    def _of_output(self, output: str, outputs: list[str]) -> NoiseModel:
        return self.base._of_output(output, outputs) if self.base else self

    def _contribute_base(self, noise: JointNoise, rows: Indices) -> None:
        (self.base or default_noise(noise.data, rows))._contribute(noise, rows)

    def _title(self) -> str:
        return type(self).__name__ + (f"({self.base._title()})" if self.base else "")


@dataclass(frozen=True)
class Serial(_Wrapper):
    """Errors that drift: along one output of one experiment, their correlation is exp(-Δt/τ).

    Each output has its own τ. The times may be uneven.

    Args:
        base: The noise model that gives σ. The default is as for `noise`.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(isinstance(model, Correlated) for model in self._inner()):
            raise ArgumentError(
                "Serial cannot wrap Correlated, whose matrix has all the correlations already. Use "
                "one of the two."
            )

    def _contribute(self, noise: JointNoise, rows: Indices) -> None:
        # It goes first, so that a correlation among outputs is that of their surprises.
        noise.add_mixer(SerialMixer(noise.data, rows))
        self._contribute_base(noise, rows)


@dataclass(frozen=True)
class Robust(_Wrapper):
    """Errors with heavy tails, so that outliers count for little: Student's t about a base σ.

    Args:
        base: The noise model that gives the scale of t. The default is as for `noise`.
        dof: Student's degrees of freedom. Fewer make the tails heavier.
    """

    dof: float = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.dof, Real) and 0 < self.dof < np.inf):
            raise ArgumentError(f"Robust: dof is {self.dof!r}. Give a positive number, such as 4.")

    def _contribute(self, noise: JointNoise, rows: Indices) -> None:
        self._contribute_base(noise, rows)
        noise.dof = np.full(len(noise.data), np.inf) if noise.dof is None else noise.dof
        noise.dof[rows] = self.dof
