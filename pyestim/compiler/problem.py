"""The compiled problem: arrays and names, with no Pyomo object, so that it can be pickled."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyestim.arrays import Array
from pyestim.compiler.system import System
from pyestim.errors import unknown_name


@dataclass(frozen=True, eq=False)
class Square:
    """What Newton's method needs to know about equations that determine as many states.

    Equations and states are in an order in which each block needs only earlier ones.
    """

    blocks: Array  # where each block starts, then the number of states
    family: Array  # elements of one component along time share a family
    sequence: Array  # the states by family, and within it by time
    on_mesh: Array | bool = False  # whether the family runs along a ContinuousSet


@dataclass(frozen=True, eq=False)
class Group:
    """Experiments of one structure. Two-dimensional arrays have a row for each.

    The columns of `system` are the states, then the inputs: first parameters, then any variables
    that the equations leave free. Its rows are the equations that determine the states, then the
    checks (inequalities, and equations among parameters), then the outputs, then the experiment's
    own objective if it has one.
    """

    system: System
    square: Square
    experiments: Array
    inputs: Array  # positions in the problem's vector of inputs
    n_free: int
    guess: Array
    lower: Array
    upper: Array
    check_lower: Array
    check_upper: Array
    measurements: Array  # positions in the problem's vector of measurements

    @property
    def n_states(self) -> int:
        return int(self.guess.shape[1])

    @property
    def n_inputs(self) -> int:
        return int(self.inputs.shape[1])

    @property
    def checks(self) -> slice:
        return slice(self.n_states, self.n_states + self.check_lower.shape[1])

    @property
    def outputs(self) -> slice:
        return slice(self.checks.stop, self.checks.stop + self.measurements.shape[1])

    @property
    def has_objective(self) -> bool:
        return self.system.n_rows > self.outputs.stop

    @property
    def everyone(self) -> Array:
        """The `which` that takes each experiment of the group once."""
        return np.arange(len(self.experiments))


@dataclass(frozen=True, eq=False)
class Measurements:
    """Every measurement that has a value, by experiment and then in label order."""

    experiment: Array
    output: list[str]
    place: list[Any]
    unit: list[str]
    value: Array
    sigma: Array  # NaN if none is labelled; infinite if a custom objective stands in its place
    position: Array  # among the experiment's labels, counting the missing ones
    labelled: Array  # for each experiment, how many labels it has


@dataclass(frozen=True, eq=False)
class Problem:
    """All experiments. The inputs are the parameters, followed by the free variables."""

    groups: tuple[Group, ...]
    experiments: list[str]
    measurements: Measurements
    names: list[str]  # of the inputs
    units: list[str]
    n_parameters: int
    owner: Array  # the experiment that an input is local to, or -1
    start: Array
    lower: Array
    upper: Array
    weighted_by_objective: bool = False  # a custom objective set the σ of the measurements

    @property
    def parameters(self) -> list[str]:
        return self.names[: self.n_parameters]

    @property
    def n_inputs(self) -> int:
        return len(self.names)

    @property
    def jacobian_size(self) -> int:
        return max(len(self.measurements.value), self.n_inputs) * self.n_inputs

    @property
    def has_objective(self) -> bool:
        """Whether part of the objective is not a sum of squares."""
        return any(group.has_objective for group in self.groups)

    @cached_property
    def locations(self) -> dict[int, tuple[int, int]]:
        """For each experiment, its group and its row in that group."""
        return {
            int(experiment): (g, row)
            for g, group in enumerate(self.groups)
            for row, experiment in enumerate(group.experiments)
        }

    @cached_property
    def _aliases(self) -> dict[str, list[int]]:
        return _aliases(self.parameters, self.owner, self.experiments)

    def find(self, name: object, where: str) -> list[int]:
        """The parameters that a name means: `k` covers `k[1]`, and `C0` covers `run1:C0`."""
        return _look_up(name, self._aliases, self.parameters, where)

    def find_experiment(self, name: object, where: str) -> int:
        """The position of an experiment that is given by name, or failing that by position."""
        if str(name) not in self.experiments:
            if isinstance(name, int | np.integer) and 0 <= name < len(self.experiments):
                return int(name)
            raise unknown_name("experiment", name, self.experiments, where)
        return self.experiments.index(str(name))


def find_parameters(
    wanted: Any, names: list[str], owner: Array, experiments: list[str], where: str
) -> list[int]:
    """The parameters that one name or several mean. None means all."""
    if wanted is None:
        return list(range(len(names)))
    aliases = _aliases(names, owner, experiments)
    single = isinstance(wanted, str) or hasattr(wanted, "ctype") or not isinstance(wanted, Iterable)
    found = (_look_up(name, aliases, names, where) for name in ([wanted] if single else wanted))
    return list(dict.fromkeys(j for positions in found for j in positions))


def _aliases(names: list[str], owner: Array, experiments: list[str]) -> dict[str, list[int]]:
    aliases: dict[str, list[int]] = {}
    for i, name in enumerate(names):
        plain = name if owner[i] < 0 else name[len(experiments[owner[i]]) + 1 :]
        whole = [n[: n.rindex("[")] for n in (name, plain) if n.endswith("]") and "[" in n]
        for alias in {plain, *whole}:
            aliases.setdefault(alias, []).append(i)
    return aliases | {name: [i] for i, name in enumerate(names)}


def _look_up(
    name: object, aliases: dict[str, list[int]], names: list[str], where: str
) -> list[int]:
    found = aliases.get(str(name)) or aliases.get(str(name).replace(", ", ",").replace("'", ""))
    if found is None:
        raise unknown_name("parameter", str(name), names, where)
    return found
