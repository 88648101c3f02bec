"""Models that are drawn from a seed give SciPy's answers, however they are written.

`python benchmarks/generated_models.py 1 --first SEED` runs one of them alone.
"""

from itertools import count, islice

import pytest
from generated.drawing import SCHEMES, draw
from generated.inputs import SHAPES
from generated.judging import judge


def is_small(case):
    """The large ones take seconds each, and are left to the benchmark."""
    breaks = sum(len(signal.breaks()) for signal in case.inputs)
    coarse = case.style.scheme is None or case.style.elements <= 20
    return len(case.inputs) <= 2 and breaks <= 7 and coarse


def first_small_cases(scheme, number):
    cases = (case for case in map(draw, count()) if case.style.scheme == scheme)
    return list(islice(filter(is_small, cases), number))


# A list of rows with an Expression of time; pulses deep in closures; blocks that read a schedule.
HARD = [draw(seed) for seed in (137, 161, 308)]
CASES = (
    HARD
    + first_small_cases(None, 23)
    + [case for scheme in SCHEMES for case in first_small_cases(scheme, 2)]
)


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"seed {case.seed}")
def test_a_generated_model_is_solved_as_it_was_written(case):
    faults = [str(outcome) for outcome in judge(case) if not outcome.as_promised]
    assert not faults, "\n".join([str(case), *faults])


def test_the_cases_have_every_shape_of_input():
    assert {case.inputs[0].shape for case in CASES} == set(SHAPES)
