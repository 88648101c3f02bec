"""The global search: many single runs are tried in batches, and starts are built from those."""

from dataclasses import dataclass, replace

import numpy as np

from pyestim.designs.criteria import Criterion
from pyestim.designs.goal import Goal, Trial
from pyestim.designs.knowledge import split_directions
from pyestim.designs.local_search import GAIN, Candidate, improved
from pyestim.designs.response import LIMIT_TOLERANCE
from pyestim.support.arrays import Floats, Indices, Mask, any_along
from pyestim.support.runner import chunks

_POOL, _LEAST_POOL = 256, 32  # single runs, as powers of two
_POOL_ROWS, _BATCH_ROWS = 150_000, 50_000  # equations in the whole pool, and in one batch
_MOST_SWAPS, _MOST_WEIGHT = 8, 10.0
_SAMPLED = 8  # random designs whose rank is taken for that of any


@dataclass(frozen=True, eq=False)
class Pool:
    """Single runs that can be solved."""

    shares: Floats
    scaled: Floats  # as in a `Trial`, at the estimates
    roots: Floats
    feasible: Mask
    broken: Mask  # the limits that any of them breaks
    lost: float  # the share of those that were tried which had no solution, or a false one


def trials(goal: Goal, inputs: Floats, with_draws: bool = False) -> list[Trial]:
    """Of any number of single runs, in batches."""
    draws = goal.n_draws if with_draws else 1
    rows = draws * sum(response.group.traits.size for response in goal.responses)
    parts = chunks(len(inputs), max(_BATCH_ROWS // rows, 1))
    return [Trial(goal, inputs[part], with_draws=with_draws) for part in parts]


def _pool(goal: Goal, start: Floats, count: int, random: np.random.Generator) -> Pool:
    rows = sum(response.group.traits.size for response in goal.responses)
    size = _POOL if count > 1 else _LEAST_POOL
    while size > _LEAST_POOL and size * rows > _POOL_ROWS:
        size //= 2
    shares = np.vstack([start, goal.box.spread(size, random)])
    tried = trials(goal, goal.box.inputs(shares))
    solved = np.concatenate([trial.solved for trial in tried])
    return Pool(
        shares[solved],
        np.concatenate([trial.scaled for trial in tried], axis=1)[:, solved],
        np.concatenate([trial.root(None) for trial in tried])[solved],
        np.concatenate([trial.feasible for trial in tried])[solved],
        # A floor of zero is passed mostly by the error of the mesh, at extreme inputs.
        any_along(np.concatenate([trial.broken for trial in tried]), 0)
        & (goal.tolerances <= LIMIT_TOLERANCE),
        float(np.mean(~np.concatenate([trial.is_sound for trial in tried]))),
    )


@dataclass(frozen=True, eq=False)
class DesignSearch:
    """A goal in coordinates where a usual design has unit information, and what starts need."""

    goal: Goal
    pool: Pool
    start: Floats  # the user's shares
    runs: int
    seed: int
    usual: Floats  # a root of the information of all the pool, in the first coordinates
    is_as_asked: bool  # If not, the criterion had no finite value and D took its place.

    def users_start(self, goal: Goal) -> Candidate:
        chosen = goal.times.evenly(self.runs) if goal.times else None
        return Candidate.at(goal, np.tile(self.start, (self.runs, 1)), chosen)


def prepared(goal: Goal, start: Floats, runs: int, count: int, seed: int) -> DesignSearch | None:
    """None if the model cannot be solved anywhere."""
    random, shares = np.random.default_rng(seed), goal.box.shares(start)
    if not len((pool := _pool(goal, shares, count, random)).shares):
        return None
    usual = _usual_root(pool) * np.sqrt(runs)
    usual = np.asarray(np.linalg.qr(np.vstack([goal.prior, usual]), mode="r"))
    basis, null, unit = split_directions(usual)
    if not basis.size:  # Nothing says anything, so every design is as good as the start.
        basis = np.zeros((goal.n_shared, 1))
    fallback = Criterion("D", np.eye(basis.shape[1]))
    asked = goal.criterion.within(basis, null, unit)
    turned = goal.along(basis, asked or fallback)
    shared, local = np.split(pool.scaled, [goal.n_shared], axis=-1)
    scaled = np.concatenate([shared @ basis, local], axis=-1)
    pool = replace(pool, scaled=scaled, roots=pool.roots @ basis)
    rank = np.linalg.matrix_rank(asked.gradients) if asked and asked.kind != "D" else 0
    if rank and rank > _usual_rank(turned, pool, runs, random):
        asked, turned = None, goal.along(basis, fallback)
    return DesignSearch(turned, pool, shares, runs, seed, usual, asked is not None)


def _usual_root(pool: Pool) -> Floats:
    """Of the mean information of a run, in which no run counts for much more than the others."""
    roots = pool.roots[pool.feasible] if pool.feasible.sum() >= _SAMPLED else pool.roots
    lengths = np.linalg.norm(roots, axis=1)
    typical = np.array([np.median(x[x > 0]) if x.any() else 1.0 for x in lengths.T])
    excess = np.maximum((lengths / typical).max(axis=1) / _MOST_WEIGHT, 1.0)
    return (roots / excess[:, None, None]).reshape(-1, roots.shape[2]) / np.sqrt(len(roots))


def _usual_rank(goal: Goal, pool: Pool, runs: int, random: np.random.Generator) -> int:
    ranks = []
    for _ in range(_SAMPLED):
        rows = goal.measured(goal.times.at_random(runs, random) if goal.times else None)
        roots = goal.whitened(pool.scaled[:, random.choice(len(pool.shares), runs)], rows).root
        ranks.append(np.linalg.matrix_rank(np.vstack([goal.prior, *roots[0]])))
    return int(max(ranks))


def from_starts(search: DesignSearch, numbers: range) -> list[Candidate]:
    return [_from_one_start(search, number) for number in numbers]


def _from_one_start(search: DesignSearch, number: int) -> Candidate:
    """The first start is the user's. Each has a part of the pool to swap runs with."""
    goal, pool = search.goal, search.pool
    random = np.random.default_rng([search.seed, number])
    usable = np.flatnonzero(pool.feasible if pool.feasible.any() else ~pool.feasible)
    drawn = random.choice(usable, max(len(usable) // 8, search.runs), len(usable) < search.runs)
    if number:
        chosen = goal.times.at_random(search.runs, random) if goal.times else None
        best = Candidate.at(goal, pool.shares[drawn[: search.runs]], chosen)
        # Every other start stays random, since good ones tend to lie in the same valley.
        for _ in range(search.runs * (number % 2)):
            best = _with_swapped_run(search, best, drawn) or best
    else:
        best = search.users_start(goal)
    best = improved(goal, best, pool.broken)
    for _ in range(_MOST_SWAPS):
        if (swapped := _with_swapped_run(search, best, drawn)) is None:
            break
        best = improved(goal, swapped, pool.broken)
    return best


def _with_swapped_run(search: DesignSearch, design: Candidate, others: Indices) -> Candidate | None:
    """With one run replaced by one of the pool, or by a repeat of another. None if none gains."""
    goal, pool, chosen = search.goal, search.pool, design.chosen
    present = Trial(goal, goal.box.inputs(design.shares), with_draws=False).scaled
    added = goal.informations(present, goal.measured(chosen))
    scaled = np.concatenate([present, pool.scaled[:, others]], axis=1)
    shares, options = np.vstack([design.shares, pool.shares[others]]), []
    for run in range(search.runs):
        times = None if chosen is None else np.vstack([chosen, *[chosen[run]] * len(others)])
        gains = goal.informations(scaled, goal.measured(times))
        values = goal.values(gains + np.delete(added, run, axis=1).sum(axis=1, keepdims=True))
        values[run] = np.inf
        options.append((values.min(), run, values.argmin(), times))
    _, run, best, times = min(options, key=lambda option: option[0])
    order = np.where(np.arange(search.runs) == run, best, np.arange(search.runs))
    new = Candidate.at(goal, shares[order], None if times is None else times[order])
    return new if new.rank < (design.excess, design.value - GAIN) else None
