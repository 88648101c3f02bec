"""An unknown covariance among the outputs of one sample (Box and Draper 1965)."""

from dataclasses import dataclass

import numpy as np

from pyestim.likelihood.joint import JointNoise
from pyestim.likelihood.mixing import Mixer
from pyestim.likelihood.noise_model import NoiseModel
from pyestim.likelihood.scales import PLAIN, NoiseParameter, outputs_of
from pyestim.records import Data
from pyestim.support.arrays import Floats, Indices, diagonals, distinct, ratio
from pyestim.support.errors import DataError, listing
from pyestim.support.tolerances import ROUND_OFF

_LONGEST_STEP, _MOST_CORRELATED = 0.5, 1 - 1e-9
_LEAST_EIGENVALUE, _AT_FIRST = 1e-12, 0.05  # of a correlation matrix; and of its first guess
_MOST_DIGITS = 10
_AS_ROUNDING = 2.0  # times the variance that rounding alone would give a combination
_FAR_LESS = 0.02  # a share of the variance that the combination would have if errors were apart
_SPARE_SAMPLES = 3  # With fewer, some combination is constant by chance.
_TAKES_PART = 0.05


@dataclass(frozen=True)
class Multiresponse(NoiseModel):
    """Outputs that are sampled together have errors with an unknown covariance.

    A sample is the measurements of one experiment at one time. It may lack some outputs.
    """

    _is_joint = True

    def _contribute(self, noise: JointNoise, rows: Indices) -> None:
        noise.add_factor(rows, by_output=True)
        noise.add_mixer(SampleMixer(noise.data, rows))


class SampleMixer(Mixer):
    """The inverse Cholesky factor of each sample's correlations."""

    def __init__(self, data: Data, rows: Indices) -> None:
        self._data, (self._outputs, output) = data, outputs_of(data, rows)
        keys = ((data.experiment[i], data.place[i], data.replicate[i]) for i in rows)
        samples, sample = distinct(keys)
        self._table = np.full((len(samples), len(self._outputs)), -1)
        self._table[sample, output] = np.arange(len(rows))
        present = self._table >= 0
        together = present.T.astype(int) @ present
        self._pairs = np.argwhere(np.triu(together, 1))
        if len(self._outputs) > 1 and not len(self._pairs):
            raise DataError(
                f"Multiresponse: no two of {listing(self._outputs)} were measured in one "
                "experiment at one time, so they have no covariance. Use PerOutput()."
            )
        patterns, pattern = np.unique(present, axis=0, return_inverse=True)
        self._patterns = [np.flatnonzero(present) for present in patterns]
        targets, sources, copies, known = [], [], [], 0
        for k, group in enumerate(self._patterns):
            members = self._table[pattern.ravel() == k][:, group]
            (i, j) = np.tril_indices(len(group))
            targets.append(members[:, i].ravel())
            sources.append(members[:, j].ravel())
            copies.append(np.tile(known + np.arange(len(i)), len(members)))
            known += len(i)
        super().__init__("Multiresponse", rows, np.concatenate(targets), np.concatenate(sources))
        self._copies = np.concatenate(copies)
        names = (f"correlation[{self._outputs[i]}, {self._outputs[j]}]" for i, j in self._pairs)
        bounds = (-_MOST_CORRELATED, _MOST_CORRELATED)
        self.parameters = [NoiseParameter(name, PLAIN, *bounds, _LONGEST_STEP) for name in names]
        self.check(None)

    def check(self, residuals: Floats | None) -> None:
        for pattern in self._patterns:
            complete = self._table[(self._table[:, pattern] >= 0).all(axis=1)][:, pattern]
            measured = self._data.value[self.rows][complete]
            names = [self._outputs[k] for k in pattern]
            missed = None if residuals is None else residuals[complete]
            _refuse_dependent(names, measured, missed)

    def _correlations(self, values: Floats) -> Floats:
        matrices = np.tile(np.eye(len(self._outputs)), (len(values), 1, 1))
        i, j = self._pairs.T
        matrices[:, i, j] = matrices[:, j, i] = values
        return matrices

    def entries(self, values: Floats, by_values: bool) -> tuple[Floats, Floats]:
        matrices, entries, slopes = self._correlations(np.nan_to_num(values)), [], []
        first, second = self._pairs[: len(self._pairs) * by_values].T
        for pattern in self._patterns:
            part = matrices[:, pattern[:, None], pattern]
            regular = np.linalg.eigvalsh(part)[:, :1, None] > _LEAST_EIGENVALUE
            root = np.linalg.cholesky(np.where(regular, part, np.eye(len(pattern))))
            inverse = np.linalg.inv(root)
            inverse = np.where(regular, inverse, np.nan)
            columns = np.zeros((len(values), len(self._outputs), len(pattern)))
            columns[:, pattern] = inverse.transpose(0, 2, 1)
            # The derivative of L⁻¹ is -Φ(L⁻¹ dR L⁻ᵀ) L⁻¹, where Φ keeps the lower half.
            outer = columns[:, first, :, None] * columns[:, second, None, :]
            half = np.tril(outer + outer.swapaxes(2, 3))
            diagonals(half)[:] /= 2
            i, j = np.tril_indices(len(pattern))
            entries.append(inverse[:, i, j])
            slopes.append(-(half @ inverse[:, None])[:, :, i, j].transpose(0, 2, 1))
        return np.hstack(entries)[:, self._copies], np.hstack(slopes)[:, self._copies]

    def carried(self, values: Floats, fitted: Data, planned: Data, matrix: Floats) -> Floats:
        rows = np.flatnonzero(np.isin(planned.output, self._outputs))
        output = [self._outputs.index(planned.output[i]) for i in rows]
        sample = distinct((planned.place[i], planned.replicate[i]) for i in rows)[1]
        among = self._correlations(values[None])[0][np.ix_(output, output)]
        matrix[np.ix_(rows, rows)] = among * (sample[:, None] == sample)
        return matrix

    def first_guess(self, errors: Floats) -> Floats:
        table = np.where(self._table >= 0, errors[self._table], 0.0)
        table = ratio(table, np.linalg.norm(table, axis=0))
        values = (table.T @ table)[tuple(self._pairs.T)]
        least = np.linalg.eigvalsh(self._correlations(values[None])).min()
        return values * min((1 - _AT_FIRST) / max(1 - least, _AT_FIRST), 1.0)


def _refuse_dependent(names: list[str], measured: Floats, residuals: Floats | None) -> None:
    """Outputs that were computed from each other (Box, Hunter, MacGregor and Erjavec 1973).

    Some combination of them is constant, but for the rounding of the data. The arrays have a row
    for each sample. Without residuals, only exact relations are found.
    """
    dof = len(measured) - len(names)
    if len(names) < 2 or dof < _SPARE_SAMPLES:
        return
    sizes, centred = np.abs(measured).max(axis=0), measured - measured.mean(axis=0)
    rounding = ROUND_OFF * np.where(sizes > 0, sizes, 1.0)
    if residuals is not None:
        rounding = np.maximum(_steps(measured) / np.sqrt(12), rounding)
    scatter = np.linalg.norm(centred if residuals is None else residuals, axis=0) / rounding
    # A total that differs between runs shows only in the residuals.
    for values in (centred,) if residuals is None else (centred, residuals):
        _, singular, directions = np.linalg.svd(values / rounding, full_matrices=False)
        least = np.minimum(_AS_ROUNDING * dof, _FAR_LESS * directions**2 @ scatter**2)
        if not (is_constant := singular**2 < least).any():
            continue
        shares = np.abs(directions[is_constant]).max(axis=0)
        involved = np.array(names)[shares > _TAKES_PART * shares.max()]
        count = int(is_constant.sum())
        raise DataError(
            f"Multiresponse: {listing(involved)} depend on each other to within the rounding of "
            "the data, as they do if one was computed by a mass balance. Their covariance is "
            f"singular, and would be fitted to the rounding. Leave out the {count} of them that "
            f"{'was' if count == 1 else 'were'} not measured independently."
        )


def _steps(measured: Floats) -> Floats:
    """The place of the last digit that most of each output's values were written with."""
    sizes = np.abs(measured).max(axis=0)
    leading = np.ceil(np.log10(np.where(sizes > 0, sizes, 1.0)))
    steps = np.zeros(measured.shape[1])
    for digits in range(_MOST_DIGITS, 0, -1):
        step = 10.0 ** (leading - digits)
        is_whole = np.abs(measured / step - np.round(measured / step)) < 1e-4
        steps = np.where(is_whole.mean(axis=0) > 0.6, step, steps)
    return steps
