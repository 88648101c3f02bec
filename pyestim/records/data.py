"""The measurements."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyestim.support.arrays import Floats, Indices, Mask
from pyestim.support.errors import unknown_name


@dataclass(frozen=True, eq=False)
class Data:
    """Every measurement that has a value, by experiment and then in the order of the labels.

    In a batch, `value`, `side` and `counts` have a row for each member.
    """

    # For each experiment:
    experiments: list[str]
    counts: Floats  # how often it counts: once, except in a resample
    labelled: Indices  # how many labels it has, with the missing measurements
    # For each measurement:
    experiment: Indices
    output: list[str]
    place: list[Any]  # its time or sample index
    unit: list[str]
    value: Floats
    sigma: Floats  # NaN if none is labelled; infinite if a custom objective stands in its place
    position: Indices  # among the labels of its experiment
    replicate: Indices  # how many of those come before it with the same output and place
    side: Floats  # -1 if `value` is a limit that it is below, 1 if it is above, and else 0
    has_formula: Mask  # Its σ is a formula, which the model evaluates.
    weighted_by_objective: bool = False  # a custom objective set the σ
    is_penalty: Mask | bool = False  # its squares that hold a parameter, and measure nothing

    def __len__(self) -> int:
        return len(self.output)

    @property
    def measurement_counts(self) -> Floats:
        return self.counts[..., self.experiment]

    def subset(self, rows: Indices) -> "Data":
        """Some measurements, as if nothing else had been labelled."""
        lists = ("output", "place", "unit")
        parts: dict[str, Any] = {name: [getattr(self, name)[i] for i in rows] for name in lists}
        columns = ("experiment", "value", "sigma", "replicate", "side", "has_formula")
        parts |= {name: getattr(self, name)[rows] for name in columns}
        run = parts["experiment"]
        labelled = np.bincount(run, minlength=len(self.experiments))
        position = np.arange(len(rows)) - np.searchsorted(run, run)
        return replace(self, labelled=labelled, position=position, is_penalty=False, **parts)

    def name(self, i: int) -> str:
        return element_name(self.output[i], self.place[i])

    def locate(self, i: int) -> str:
        """How a message about one measurement begins."""
        return f"Experiment '{self.experiments[self.experiment[i]]}': {self.name(i)}"


def find_experiment(name: object, experiments: list[str], where: str) -> int:
    """The position of an experiment that is given by name, or failing that by position."""
    if str(name) in experiments:
        return experiments.index(str(name))
    if isinstance(name, int | np.integer) and 0 <= name < len(experiments):
        return int(name)
    raise unknown_name("experiment", name, experiments, where)


def element_name(output: str, place: Any) -> str:
    """The name of one measurement, such as `C[2.5,A]`."""
    if place is None:
        return output
    return output.replace("*", str(place), 1) if "*" in output else f"{output} at {place}"
