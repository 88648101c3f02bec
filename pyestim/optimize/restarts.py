"""Other starts, for a search that has ended where the data say little about some variables."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyestim.arrays import Floats, Mask, any_along
from pyestim.model.model import Point
from pyestim.optimize.effect import count_determined
from pyestim.optimize.objective import Objective
from pyestim.optimize.reduced import Reduced
from pyestim.records import Variables

_DECADES = 9  # A start can be this many orders of magnitude off through its units alone.
_DRAWN_DECADES, _OTHER_SIGN = 4, 0.25  # for random scales: their range, and the chance of a flip
_SHAKE = 0.5  # relative; enough to leave a saddle, and to stay in the region that the user meant
_ABSURD = 1e6  # Predictions this many times the data drown the round-off of all other equations.
_AFFORDABLE, _FEWEST = 40_000, 3  # the `work` of all candidates together; the least count


class Candidate(NamedTuple):
    """A start with its states solved, and how many directions have an effect there."""

    point: Point
    value: float
    determined: int
    has_effect: Mask


def candidates(
    objective: Objective, start: Point, end: Floats, suspects: Mask, most: int
) -> list[Candidate]:
    """Starts with other scales and signs of the suspects, as far as the model can be solved there.

    How many are tried depends on the size of the problem alone.
    """
    variables, count = objective.variables, min(max(_AFFORDABLE // objective.work, _FEWEST), most)
    random = np.random.default_rng(0)
    streams = (
        _redrawn(variables, end, suspects, random),
        _rescaled(variables, start.decisions, suspects, random),
        _rescaled(variables, start.decisions, suspects, random, downwards=True),
    )
    rows = itertools.islice(itertools.chain.from_iterable(zip(*streams, strict=False)), count)
    guesses = [Point(variables.clip(row), start.states) for row in rows]
    simulated = objective.model.simulate_all(guesses, objective.batch(count).data.counts)
    if not (points := [point for point, solved in simulated if solved]):
        return []
    reduced = Reduced(objective.batch(len(points)), points)
    reduced.linearise(np.ones(len(points), dtype=bool))
    ranks = count_determined(variables, reduced.decisions, reduced.jacobian, np.sqrt(reduced.value))
    found = map(Candidate, points, reduced.value, ranks, any_along(reduced.jacobian, 1))
    is_sane = np.sqrt(reduced.value) <= _ABSURD * (objective.data_size or np.inf)
    return list(itertools.compress(found, reduced.usable & is_sane))


def _redrawn(
    variables: Variables, end: Floats, suspects: Mask, random: np.random.Generator
) -> Iterator[Floats]:
    """All suspects anew, and the rest where they ended. The first is amid the bounds."""
    lower, upper, logs = variables.lower, variables.upper, variables.logs
    base, shares = np.where(variables.start == 0, 1.0, variables.start), np.full(len(end), 0.5)
    signs = np.ones(len(end))
    while True:
        scaled = signs * base * 10 ** (_DRAWN_DECADES * (2 * shares - 1))
        scaled = np.where(variables.clip(scaled) == scaled, scaled, signs * scaled)
        between = np.where(
            logs, lower * (upper / lower) ** shares, lower + shares * (upper - lower)
        )
        takes_range = np.isfinite(between) & (logs | (variables.clip(scaled) != scaled))
        yield np.where(suspects, np.where(takes_range, between, scaled), end)
        shares = random.random(len(end))
        signs = np.where(random.random(len(end)) < _OTHER_SIGN, -1.0, 1.0)


def _rescaled(
    variables: Variables,
    start: Floats,
    suspects: Mask,
    random: np.random.Generator,
    downwards: bool = False,
) -> Iterator[Floats]:
    """The start with one suspect ever more decades away, and in between the whole of it shaken."""
    base = np.where(start == 0, 1.0, start)
    for decade in range(_DECADES + 1):
        yield base * random.uniform(1 - _SHAKE, 1 + _SHAKE, len(start))
        for sign, j in itertools.product((1, -1), np.flatnonzero(suspects)):
            value = sign * base[j] * 10.0 ** (-decade - 1 if downwards else decade)
            if variables.lower[j] < value < variables.upper[j] and value != start[j]:
                yield np.where(np.arange(len(start)) == j, value, start)
    yield from _redrawn(variables, start, variables.movable, random)
