"""Draws parmest's resamples of the experiments, and tabulates the refits."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyestim.errors import listing, warn
from pyestim.inference.held import OK
from pyestim.inference.runner import INTERRUPTED
from pyestim.parmest._checks import RefusedError
from pyestim.parmest._study import Study

_MOST_DRAWS = 10_000
_MOST_SETS = 1_000_000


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
    theta, status = study.refit(samples)
    table = pd.DataFrame(theta, columns=study.problem.parameters)
    if failed := [i for i, outcome in enumerate(status) if outcome not in (OK, INTERRUPTED)]:
        causes = Counter(status[i] for i in failed)
        warn(
            f"{len(failed)} of {len(samples)} refits failed "
            f"({', '.join(f'{k} {cause}' for cause, k in causes.items())}), so the rows "
            f"{listing(failed)} are NaN. Bounds on the parameters often help."
        )
    blank = table[[outcome == OK for outcome in status]].isna().any()
    if blank.any():
        warn(
            f"Some samples have no data on {listing(blank.index[blank])}, which is NaN in their "
            "rows. estimator.fit.bootstrap() resamples residuals, and so keeps every experiment."
        )
    return table
