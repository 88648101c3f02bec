"""Runs emcee: four separate ensembles, which are the chains that R̂ compares."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pyestim.posterior.convergence import autocorrelation_time
from pyestim.posterior.density import LogPosterior
from pyestim.posterior.proposal import Mixture, fitted_mixture
from pyestim.support.arrays import Floats, ratio
from pyestim.support.errors import FitError
from pyestim.support.runner import finished_jobs

CHAINS = 4
_LEAST_WALKERS = 32
_FIRST_STEPS, _MOST_WARM_UPS = 12, 8  # The rounds of the warm-up grow by half each time.
_SETTLED = 0.25  # of a coordinate's spread: how far its mean and that spread may still move
_LOST = 12.0  # log-density below the rest, beyond what the dimension explains
_ROUND = 25  # steps between chances to show progress, and to keep what there is on Ctrl-C
_FEWEST_STEPS, _MOST_THINNING = 8, 30
_MOST_STARTS = 60


class _Job(NamedTuple):
    walkers: Floats
    densities: Floats
    mixture: Mixture
    share: float  # of the moves that draw from the mixture. The others are differential evolution.
    steps: int
    seed: list[int]


class Round(NamedTuple):
    """Arrays are by chain, step and walker; a job's lack the first axis."""

    points: Floats
    densities: Floats
    failures: Any
    jumps: Floats  # the mean squared jump of each kind of move, and how often it was made


def _in_sequence(rounds: list[Round]) -> list[Floats]:
    """The points and the densities of some rounds, one after another."""
    return [np.concatenate([stretch[k] for stretch in rounds], axis=1) for k in (0, 1)]


def _job(density: LogPosterior, job: _Job) -> Round:
    import emcee

    failures, kinds = [], list[None]()

    def log_density(points: Floats) -> Floats:
        found, failed = density(points)
        failures.append(failed.sum())
        return found

    def proposal(points: Floats, random: Any) -> tuple[Floats, Floats]:
        kinds.append(None)
        return job.mixture(points, random)

    moves = [(emcee.moves.MHMove(proposal), job.share), (emcee.moves.DEMove(0.3), 1 - job.share)]
    sampler = emcee.EnsembleSampler(*job.walkers.shape, log_density, moves=moves, vectorize=True)
    random = np.random.RandomState(np.random.SeedSequence(job.seed).generate_state(4))
    start = emcee.State(job.walkers, job.densities, random_state=random.get_state())
    points, densities, jumps = [job.walkers], [], np.zeros((2, 2))
    spread = np.sqrt(job.mixture.weights @ (job.mixture.roots**2).sum(axis=2))
    states = sampler.sample(start, iterations=job.steps, store=False, skip_initial_state_check=True)
    for state in states:
        jumps[0 if kinds else 1] += np.mean(((state.coords - points[-1]) / spread) ** 2), 1
        kinds.clear()
        points.append(state.coords.copy())
        densities.append(state.log_prob.copy())
    return Round(np.array(points[1:]), np.array(densities), sum(failures), jumps)


@dataclass
class Sampler:
    """`kept` are the rounds since it last adapted, and `last` is the latest of any kind."""

    density: LogPosterior
    seed: int
    n_jobs: int
    advance: Callable[[int, int], None]  # by so many steps, with so many more to come
    kept: list[Round] = field(default_factory=list)
    last: Round | None = None
    failures: int = 0
    proposals: int = 0

    def __post_init__(self) -> None:
        size = self.density.coordinates.size
        self._random, self._rounds = np.random.default_rng(self.seed), 0
        self._mixture, self._share = Mixture.standard(size), 0.6
        self.width = max(_LEAST_WALKERS, 2 * size + 8)
        self._walkers, self._densities = self._first_walkers(size)

    def _first_walkers(self, size: int) -> tuple[Floats, Floats]:
        """From the fit's covariance, and nearer the estimate for any that has no density."""
        walkers = np.zeros((CHAINS * self.width, size))
        densities = np.full(CHAINS * self.width, -np.inf)
        for attempt in range(_MOST_STARTS):
            lost = np.flatnonzero(np.isinf(densities))
            walkers[lost] = 0.9**attempt * self._random.standard_normal((len(lost), size))
            densities[lost] = self.density(walkers[lost])[0]
            if np.isfinite(densities).all():
                return walkers.reshape(CHAINS, -1, size), densities.reshape(CHAINS, -1)
        raise FitError(
            "The posterior has no density near the estimates: the model cannot be solved there, or "
            "its constraints leave no room. Loosen those that fit.diagnostics calls active."
        )

    def use(self, density: LogPosterior) -> None:
        """Go on with the same posterior on another mesh."""
        self.density, shape = density, self._densities.shape
        every = self._walkers.reshape(-1, self._walkers.shape[2])
        self._densities = density(every)[0].reshape(shape)
        self._replace_lost()

    def _run(self, steps: int, to_come: int) -> Round:
        self._rounds += 1
        settings = (self._mixture, self._share, steps)
        jobs = [
            _Job(self._walkers[k], self._densities[k], *settings, [self.seed, self._rounds, k])
            for k in range(len(self._walkers))
        ]
        with contextlib.closing(finished_jobs(_job, self.density, jobs, self.n_jobs)) as results:
            found = dict(results)
        in_order = [found[chain] for chain in range(CHAINS)]
        self.last = Round(*map(np.array, zip(*in_order, strict=True)))
        self._walkers = self.last.points[:, -1].copy()
        self._densities = self.last.densities[:, -1].copy()
        self.advance(steps, to_come)
        return self.last

    def warm_up(self, to_come: int) -> None:
        """Until the spread of the walkers has settled."""
        before, steps = None, _FIRST_STEPS
        for number in range(_MOST_WARM_UPS):
            self.adapt([found := self._run(steps, to_come)])
            later = found.points[:, steps // 2 :].reshape(-1, found.points.shape[3])
            now = np.array([later.mean(axis=0), later.std(axis=0)])
            is_steady = before is not None and (np.abs(now - before) <= _SETTLED * now[1]).all()
            if number >= 2 and is_steady:
                return
            before, steps = now, steps * 3 // 2

    def adapt(self, rounds: list[Round]) -> None:
        """Fit the proposal to these draws, which are not kept, and favour the better move."""
        points, densities = _in_sequence(rounds)
        later = slice(points.shape[1] // 4, None)
        is_usual = densities[:, later] > self._floor()
        self._mixture = fitted_mixture(points[:, later][is_usual], self._random)
        jumps = np.sum([stretch.jumps for stretch in rounds], axis=(0, 1))
        independent, differential = ratio(*jumps.T) ** 2
        self._share = float(np.clip(ratio(independent, independent + differential, 0.5), 0.3, 0.85))
        self._replace_lost()
        self.kept, self.failures, self.proposals = [], 0, 0

    def _floor(self) -> float:
        usual = np.median(self._densities[np.isfinite(self._densities)])
        return float(usual - _LOST - 4 * math.sqrt(self._walkers.shape[2]))

    def _replace_lost(self) -> None:
        """A walker that started in a hopeless place may never leave it."""
        is_lost = self._densities <= self._floor()
        others = self._random.choice(np.flatnonzero(~is_lost), is_lost.sum())
        self._walkers[is_lost] = self._walkers.reshape(-1, self._walkers.shape[2])[others]
        self._densities[is_lost] = self._densities.ravel()[others]

    def fewest_steps(self, count: int) -> int:
        """For that many draws, if every step gave new ones."""
        return max(math.ceil(count / (CHAINS * self.width)), _FEWEST_STEPS)

    def thinning(self) -> float:
        """The steps to a draw that is nearly independent of the last, going by those kept."""
        points = _in_sequence(self.kept)[0]
        walkers = points.transpose(3, 0, 2, 1).reshape(points.shape[3], -1, points.shape[1])
        return float(np.clip(0.8 * max(map(autocorrelation_time, walkers)), 1, _MOST_THINNING))

    def draw(self, steps: int) -> None:
        while steps > 0:
            now, steps = min(steps, _ROUND), steps - _ROUND
            self.kept.append(found := self._run(now, max(steps, 0)))
            self.failures += int(found.failures.sum())
            self.proposals += found.densities.size

    def thinned(self, count: int) -> tuple[Floats, Floats]:
        """Points and densities by chain and draw, up to `count` in all.

        A chain has its walkers one after another, for the first half of the time and then for the
        second. So a walker that sticks shows as autocorrelation, and a drift in the split R̂.
        """
        rounds = self.kept or [stretch for stretch in (self.last,) if stretch]
        points, densities = _in_sequence(rounds)
        steps, half = points.shape[1], points.shape[1] // 2
        places = np.arange(steps * self.width).reshape(steps, self.width)
        order = np.append(places[:half].T, places[half:].T)
        evenly = np.linspace(0, len(order) - 1, min(math.ceil(count / CHAINS), len(order)))
        chosen = order[evenly.round().astype(int)]
        points = points.reshape(CHAINS, -1, points.shape[3])
        return points[:, chosen], densities.reshape(CHAINS, -1)[:, chosen]
