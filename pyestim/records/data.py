"""The measurements."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyestim.arrays import Floats, Indices, Mask
from pyestim.errors import unknown_name


@dataclass(frozen=True, eq=False)
class Data:
    """Every measurement that has a value, by experiment and then in the order of the labels.

    In a batch, `value` and `counts` have a row for each member.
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
    weighted_by_objective: bool = False  # a custom objective set the σ
    is_penalty: Mask | bool = False  # its squares that hold a parameter, and measure nothing

    def __len__(self) -> int:
        return len(self.output)

    @property
    def measurement_counts(self) -> Floats:
        return self.counts[..., self.experiment]

    def name(self, i: int) -> str:
        return element_name(self.output[i], self.place[i])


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
