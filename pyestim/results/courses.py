"""A quantity over the time of a planned run."""

from typing import NamedTuple

from pyestim.support.arrays import Floats


class Course(NamedTuple):
    name: str
    unit: str
    axis: str
    model: str
    run: int
    times: Floats
    values: Floats
    kind: str  # "step", "linear" or "dose"
