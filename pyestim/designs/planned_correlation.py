"""How the errors of a planned run will be correlated, under the fitted noise model."""

from numbers import Real

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.likelihood.mixing import GivenMixer
from pyestim.records import Data
from pyestim.support.arrays import Floats, Indices, distinct
from pyestim.support.errors import DataError


def planned_correlation(estimate: Estimate, data: Data) -> tuple[Floats | None, Floats]:
    """The matrix, or None for independent errors; and the σ that `Correlated` gives, or NaN."""
    matrix, sigma = np.eye(len(data)), np.full(len(data), np.nan)
    likelihood, fitted = estimate.objective.likelihood, estimate.data
    if (joint := likelihood.joint) is None:
        if (weights := likelihood.errors.weights).is_correlated:
            planned, places, theirs = _like_a_fitted_run(fitted, np.arange(len(fitted)), data)
            root = weights.colour(theirs[None], np.eye(len(theirs))[None])[0][places]
            sigma[planned] = np.linalg.norm(root, axis=1)
            matrix[np.ix_(planned, planned)] = (
                root @ root.T / np.outer(sigma[planned], sigma[planned])
            )
        return (matrix if weights.is_correlated else None), sigma
    if not joint.noise.mixers or estimate.restricted is None:
        return None, sigma

    for mixer in (mixer for mixer, _ in joint.noise.mixers if isinstance(mixer, GivenMixer)):
        planned, places, theirs = _like_a_fitted_run(fitted, mixer.rows, data)
        white = 1.0 * (np.arange(len(fitted))[:, None] == theirs)
        root = mixer.at(np.empty((1, 0))).undo(white)[theirs[places]]
        sigma[planned], matrix[np.ix_(planned, planned)] = (
            joint.noise.labels[theirs[places]],
            root @ root.T,
        )
    values = dict(zip((p.name for p in joint.parameters), estimate.restricted.values, strict=True))
    (outputs, output), sample = (
        distinct(data.output),
        distinct(zip(data.place, data.replicate, strict=True))[1],
    )
    among = np.array(
        [[values.get(f"correlation[{a}, {b}]", 0.0) for a in outputs] for b in outputs]
    )
    matrix += (among + among.T)[np.ix_(output, output)] * (sample[:, None] == sample)
    drift = np.eye(len(data))
    for k, name in enumerate(outputs):
        if f"tau[{name}]" in values and len(rows := np.flatnonzero(output == k)) > 1:
            rows, times = _in_time(data, rows)
            lags = np.abs(times[:, None] - times) / np.exp(values[f"tau[{name}]"])
            drift[np.ix_(rows, rows)] = np.linalg.cholesky(np.exp(-lags))
    return drift @ matrix @ drift.T, sigma


def _in_time(data: Data, rows: Indices) -> tuple[Indices, Floats]:
    places = [data.place[i] for i in rows]
    if len(set(places)) < len(places) or not all(isinstance(place, Real) for place in places):
        raise DataError(
            f"{data.output[rows[0]]} has replicates or no times, and the fit's Serial noise would "
            "make their errors equal. Label each time once."
        )
    return rows[np.argsort(places)], np.sort(np.array(places, dtype=float))


def _like_a_fitted_run(fitted: Data, rows: Indices, data: Data) -> tuple[Indices, Indices, Indices]:
    """The latest run among `rows` that was measured as the planned one will be.

    The results are the planned rows, their places in that run, and the rows of that run.
    """
    outputs = {fitted.output[i] for i in rows}
    alike = np.flatnonzero([output in outputs for output in data.output])
    runs = [rows[fitted.experiment[rows] == e] for e in np.unique(fitted.experiment[rows])[::-1]]
    wanted = [(data.output[i], data.place[i], data.replicate[i]) for i in alike]
    for theirs in runs:
        places = {
            (fitted.output[i], fitted.place[i], fitted.replicate[i]): k
            for k, i in enumerate(theirs)
        }
        if all(key in places for key in wanted):
            return alike, np.array([places[key] for key in wanted], dtype=np.intp), theirs
    for theirs in runs:
        if [fitted.output[i] for i in theirs] == [data.output[i] for i in alike]:
            return alike, np.arange(len(alike)), theirs
    raise DataError(
        "the fit's noise is Correlated, and none of its matrices is for the measurements of this "
        "run. Label the planned run as a fitted one is labelled, or fit with Serial() or "
        "Multiresponse(), which carry over to other times."
    )
