"""Other starts, for a search that has ended where the data say little about some variables."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyestim.model.model import Point
from pyestim.optimize.effect import count_determined, on_plateau
from pyestim.optimize.objective import Objective
from pyestim.optimize.reduced import Reduced
from pyestim.records import Variables
from pyestim.support.arrays import Floats, Mask

_DECADES = 9  # A start can be this many orders of magnitude off through its units alone.
_DRAWN_DECADES, _OTHER_SIGN = 4, 0.25  # for random scales: their range, and the chance of a flip
_SHAKE = 0.5  # relative; enough to leave a saddle, and to stay in the region that the user meant
_ABSURD = 1e6  # Predictions this many times the data drown the round-off of all other equations.
_BISECTIONS, _LEVEL = 20, 1e-6  # in search of a step; a relative change of S that is no step
_AFFORDABLE, _FEWEST = 40_000, 3  # the `work` of all candidates together; the least count


class Restart(NamedTuple):
    """A start with its states solved, and how many directions have an effect there."""

    point: Point
    value: float
    determined: int
    has_effect: Mask


def candidates(
    objective: Objective, start: Point, end: Floats, suspects: Mask, most: int
) -> list[Restart]:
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
    found = _evaluated(objective, start, list(rows))
    unfelt = suspects & ~np.any([each.has_effect for each in found if each] or [suspects], axis=0)
    for j in np.flatnonzero(unfelt)[: count // _BISECTIONS]:
        found.append(_on_the_step(objective, start, int(j)))
    return [each for each in found if each]


def _evaluated(objective: Objective, start: Point, rows: list[Floats]) -> list[Restart | None]:
    variables, batch = objective.variables, objective.batch(len(rows))
    guesses = [Point(variables.clip(row), start.states) for row in rows]
    points, solved = zip(*objective.model.simulate_all(guesses, batch.data.counts), strict=True)
    reduced = Reduced(batch, points)
    reduced.linearise(np.array(solved))
    norm = np.sqrt(reduced.value)
    usable = reduced.usable & (norm <= _ABSURD * (objective.data_size or np.inf))
    values = np.where(usable[:, None, None], reduced.jacobian.values, 0.0)
    jacobian = reduced.jacobian.with_values(values)
    ranks = count_determined(variables, reduced.decisions, jacobian, norm)
    idle = on_plateau(variables, reduced.decisions, jacobian, norm)
    found = map(Restart, points, reduced.value, ranks, ~idle)
    return [each if ok else None for each, ok in zip(found, usable, strict=True)]


def _on_the_step(objective: Objective, start: Point, j: int) -> Restart | None:
    """A variable such as a midpoint acts in a narrow range only. Bisect between its plateaus."""
    variables, decades = objective.variables, 10.0 ** np.arange(_DECADES + 1)

    def at(*values: float) -> list[Restart | None]:
        rows = [np.where(np.arange(len(variables)) == j, v, start.decisions) for v in values]
        return _evaluated(objective, start, rows)

    size, low = abs(start.decisions[j]) or 1.0, start.decisions[j]
    ladder = (low + size * np.outer(decades, [1, -1])).ravel()
    ladder = ladder.clip(variables.lower[j], variables.upper[j])
    here, *others = at(low, *ladder)

    def is_alike(other: Restart | None) -> bool:
        return bool(here and other and math.isclose(other.value, here.value, rel_tol=_LEVEL))

    high = next((v for v, other in zip(ladder, others, strict=True) if not is_alike(other)), None)
    for _ in range(_BISECTIONS if here and high is not None else 0):
        (middle,) = at(value := (low + high) / 2)
        if middle and middle.has_effect[j]:
            return middle
        low, high = (value, high) if is_alike(middle) else (low, value)
    return None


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
        linearly = lower + shares * (upper - lower)
        between = np.where(logs, lower * (upper / lower) ** shares, linearly)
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
