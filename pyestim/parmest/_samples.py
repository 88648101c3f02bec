"""Draws parmest's resamples of the experiments, and tabulates the refits."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pyestim.intervals.resampling import refit_batch
from pyestim.parmest._checks import RefusedError
from pyestim.parmest._study import Study
from pyestim.records import INTERRUPTED, OK
from pyestim.results.base import failure_causes
from pyestim.support.arrays import Floats
from pyestim.support.errors import listing, warn
from pyestim.support.runner import Execution

_MOST_DRAWS = 10_000
_MOST_SETS = 1_000_000
_FAR = 5  # a move of this many times an estimate, or its error, may be onto a plateau
_LEVEL = 1e-9  # a relative rise of the objective at which parmest's IPOPT would have stopped
_PRECISION = 0.01  # of the edge of a plateau, which is only a stand-in value


def draw_samples(
    population: int, size: int, count: int | None, replacement: bool, n_parameters: int
) -> list[list[int]]:
    """Sorted lists of experiment numbers; every combination if `count` is None.

    To match parmest for a seed, the draws come from NumPy's global generator, and a sample is
    drawn again unless it has more distinct experiments than there are parameters.
    """
    if count is None:
        if math.comb(population, size) > _MOST_SETS:
            raise RefusedError(
                f"There are more than {_MOST_SETS:,} ways to choose {size} of {population} "
                "experiments. Give lNo_samples, to take a random sample of them."
            )
        return [list(each) for each in itertools.combinations(range(population), size)]
    samples = []
    tries = max(count, _MOST_DRAWS) if min(population, size) > n_parameters else 0
    for _ in range(count):
        draws = (np.random.choice(population, size, replacement).tolist() for _ in range(tries))
        sample = next((draw for draw in draws if len(set(draw)) > n_parameters), None)
        if sample is None:
            raise RefusedError(
                f"parmest wants more distinct experiments in a sample than the {n_parameters} "
                f"parameters, and samples of {size} out of {population} do not have them. Use "
                "estimator.fit.bootstrap(), which resamples residuals, or "
                "estimator.fit.leave_out()."
            )
        samples.append(sorted(sample))
    return samples


def refit_table(study: Study, samples: Sequence[Sequence[int]]) -> pd.DataFrame:
    """A row of estimates for each sample. What has no estimate is NaN, with a warning."""
    with study.setup.computing():
        fitted = study.fitted(study.estimate)
        refits, off, verdict = refit_batch(fitted, study.resampled(samples), Execution())
    theta, status = np.array([r.theta for r in refits]), [r.status for r in refits]
    _leave_plateaus(study, samples, theta)
    table = pd.DataFrame(theta, columns=study.variables.parameters)
    study.mark(table, off.tolist(), verdict, "refits")
    if failed := [i for i, outcome in enumerate(status) if outcome not in (OK, INTERRUPTED)]:
        causes = failure_causes(Counter(status[i] for i in failed))
        warn(
            f"{len(failed)} of {len(samples)} refits failed ({causes}), so the rows "
            f"{listing(failed)} are NaN. Bounds on the parameters often help."
        )
    blank = table[[outcome == OK for outcome in status]].isna().any()
    if blank.any():
        warn(
            f"Some samples have no data on {listing(blank.index[blank])}, which is NaN in their "
            "rows. estimator.fit.bootstrap() resamples residuals, and so keeps every experiment."
        )
    return table


def _leave_plateaus(study: Study, samples: Sequence[Sequence[int]], theta: Floats) -> None:
    """Bring an estimate that ran far onto a plateau back to where that begins.

    All values there fit equally well. parmest's IPOPT stops near the edge, and one huge value
    would swamp every plot and region that is made of the table.
    """
    estimate, flat = study.estimate, []
    with study.setup.computing():
        stderr = np.nan_to_num(estimate.covariance.stderr, posinf=0.0)
    size = np.maximum(np.abs(estimate.theta), stderr)
    for i, j in np.argwhere((np.abs(theta - estimate.theta) > _FAR * size) & (size > 0)):
        edge = _plateau_edge(study, samples[i], theta[i], j, size[j])
        if edge is not None:
            theta[i, j] = edge
            flat.append((i, study.variables.parameters[j]))
    if flat:
        warn(
            f"The samples in the rows {listing(dict.fromkeys(i for i, _ in flat))} set no limit to "
            f"{listing(dict.fromkeys(name for _, name in flat))}: values beyond those given fit as "
            "well. Give the parameters bounds, or use estimator.fit.intervals('profile')."
        )


def _plateau_edge(
    study: Study, sample: Sequence[int], theta: Floats, j: int, size: float
) -> float | None:
    """Bisect, in the logarithm of its distance, between parameter j and its full-data estimate."""
    origin = replace(study.estimate, objective=study.resampled([sample]).members(0))
    start, values = origin.theta[j], np.where(np.isnan(theta), origin.theta, theta)
    move = theta[j] - start

    def objective(share: float) -> float:
        values[j] = start + share * move
        solution = study.hold(values[None], origin)[0]
        return solution.value if solution and solution.converged else math.nan

    best = objective(1.0)
    ceiling, low, high = best + _LEVEL * abs(best), _PRECISION * size / abs(move), 1.0
    if not objective(3.0) <= ceiling:
        return None
    while high > (1 + _PRECISION) * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if objective(middle) <= ceiling else (middle, high)
    return float(start + high * move)
