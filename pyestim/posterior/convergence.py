"""The rank-normalised split R̂ and effective sample size (Vehtari and others 2021)."""

import numpy as np
from scipy import special

from pyestim.support.arrays import Floats

MOST_R_HAT, LEAST_ESS = 1.01, 400


def _split(chains: Floats) -> Floats:
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _normal_scores(chains: Floats) -> Floats:
    from scipy.stats import rankdata

    ranks = rankdata(chains).reshape(chains.shape)
    return np.asarray(special.ndtri((ranks - 3 / 8) / (chains.size + 1 / 4)))


def _variances(chains: Floats) -> tuple[float, float]:
    """Within the chains, and overall."""
    within, length = chains.var(axis=1, ddof=1).mean(), chains.shape[1]
    return within, within * (length - 1) / length + chains.mean(axis=1).var(ddof=1)


def r_hat(chains: Floats) -> float:
    """The worse of that for the draws and that for their distances from the median."""
    halves = _split(chains)
    folded = np.abs(halves - np.median(halves))
    both = (_variances(_normal_scores(draws)) for draws in (halves, folded))
    return float(np.max([np.sqrt(overall / within) for within, overall in both]))


def effective_size(chains: Floats) -> float:
    """That of the bulk."""
    scores = _normal_scores(_split(chains))
    return float(scores.size / max(autocorrelation_time(scores), 1 / np.log10(scores.size)))


def autocorrelation_time(chains: Floats) -> float:
    """By Geyer's initial monotone sequence."""
    length, (within, overall) = chains.shape[1], _variances(chains)
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    correlations = np.append(1.0, 1 - (within - covariances[1:]) / overall)
    pairs = np.minimum.accumulate(correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1))
    return float(2 * pairs[pairs > 0].sum() - 1) if overall > 0 else float(chains.size)
