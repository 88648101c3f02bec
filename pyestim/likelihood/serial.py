"""The whitening of a first-order autoregression at uneven times, in linear time."""

import math
from numbers import Real

import numpy as np

from pyestim.likelihood.mixing import Mixer
from pyestim.likelihood.scales import LOGARITHM, NoiseParameter, one_hot, outputs_of
from pyestim.records import Data
from pyestim.support.arrays import Floats, Indices, ratio, sum_by
from pyestim.support.errors import DataError

# τ lies between a share of the shortest step, where the errors are independent, and a multiple of
# the longest series, where they are a constant offset.
_SHORTEST, _LONGEST = 0.1, 1e4
_LONGEST_STEP = 1.5  # in log τ
_FIRST_CORRELATIONS = (0.1, 0.98)


class SerialMixer(Mixer):
    """Takes from each error what its predecessor in time lets one expect."""

    def __init__(self, data: Data, rows: Indices) -> None:
        outputs, output = outputs_of(data, rows)
        places = (data.place[i] for i in rows)
        times = np.array([p if isinstance(p, Real) else np.nan for p in places], dtype=float)
        series = output + len(outputs) * data.experiment[rows]
        order = np.lexsort((times, series))
        follows = np.diff(series[order]) == 0
        self._later, self._earlier = order[1:][follows], order[:-1][follows]
        self._steps = times[self._later] - times[self._earlier]
        _require_distinct_times(data, rows[self._later], self._steps, rows[0])
        timed, self._which = np.unique(output[self._later], return_inverse=True)

        positions = np.arange(len(rows))
        targets, sources = np.append(positions, self._later), np.append(positions, self._earlier)
        super().__init__("Serial", rows, targets, sources)
        for k, name in enumerate(outputs[j] for j in timed):
            steps = self._steps[self._which == k]
            span = np.ptp(times[self._later[self._which == k]]) + steps.max()
            bounds = (math.log(_SHORTEST * steps.min()), math.log(_LONGEST * span))
            tau = NoiseParameter(f"tau[{name}]", LOGARITHM, *bounds, _LONGEST_STEP)
            self.parameters.append(tau)
        self._outputs = [outputs[j] for j in timed]
        self._columns = one_hot(self._which, len(timed))

    def entries(self, values: Floats, by_values: bool) -> tuple[Floats, Floats]:
        lag, size = self._steps * np.exp(-values[:, self._which]), len(self.rows)
        correlation, gain = np.exp(-lag), 1 / np.sqrt(-np.expm1(-2 * lag))
        entries = np.hstack([np.ones((len(values), size)), -correlation * gain])
        entries[:, self._later] = gain
        if not by_values:
            return entries, np.empty((*entries.shape, 0))
        slopes, change = np.zeros((*entries.shape, values.shape[1])), lag * correlation * gain**3
        slopes[:, self._later] = self._columns * (change * correlation)[:, :, None]
        slopes[:, size:] = -self._columns * change[:, :, None]
        return entries, slopes

    def carried(self, values: Floats, fitted: Data, planned: Data, matrix: Floats) -> Floats:
        drift = np.eye(len(planned))
        for output, log_tau in zip(self._outputs, values, strict=True):
            if len(rows := np.flatnonzero(np.array(planned.output) == output)) > 1:
                rows, times = _in_time(planned, rows)
                lags = np.abs(times[:, None] - times) / np.exp(log_tau)
                drift[np.ix_(rows, rows)] = np.linalg.cholesky(np.exp(-lags))
        return drift @ matrix @ drift.T

    def first_guess(self, errors: Floats) -> Floats:
        later, earlier, count = errors[self._later], errors[self._earlier], len(self.parameters)
        products = sum_by(self._which, later * earlier, count)
        squares = sum_by(self._which, later**2 + earlier**2, count)
        correlation = ratio(2 * products, squares).clip(*_FIRST_CORRELATIONS)
        steps = [np.median(self._steps[self._which == k]) for k in range(count)]
        return np.log(-np.array(steps) / np.log(correlation))


def _require_distinct_times(data: Data, later: Indices, steps: Floats, first: int) -> None:
    if not len(steps):
        raise DataError(
            f"{data.locate(first)} is the only value of its output in that experiment, as is every "
            "other, so Serial has no series to follow. Label the values as one Series by time; if "
            "they are separate runs, leave out Serial."
        )
    for i in later[np.isnan(steps)][:1]:
        raise DataError(
            f"{data.locate(i)} has several values but no times, which Serial needs. Label them as "
            "a Series by time, or keep Serial to other outputs with noise={output: model}."
        )
    for i in later[steps == 0][:1]:
        raise DataError(
            f"{data.locate(i)} has replicates, and Serial would make their errors equal. Average "
            "them; or if they are separate series, give each its own name= or experiment."
        )


def _in_time(data: Data, rows: Indices) -> tuple[Indices, Floats]:
    places = [data.place[i] for i in rows]
    if len(set(places)) < len(places) or not all(isinstance(place, Real) for place in places):
        raise DataError(
            f"{data.output[rows[0]]} has replicates or no times, and the fit's Serial noise would "
            "make their errors equal. Label each time once."
        )
    return rows[np.argsort(places)], np.sort(np.array(places, dtype=float))
