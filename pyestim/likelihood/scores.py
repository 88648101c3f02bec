"""The likelihood of each measurement under joint noise, with its derivatives.

Given those before it, each measurement has a mean and a σ. So every derivative follows from two
arrays of slopes: those of the whitened residual, and those of that log σ. Their columns are those
of the response's Jacobian, and then the noise parameters.
"""

from functools import cached_property
from typing import Any

import numpy as np

from pyestim.likelihood.joint import JointNoise, Response
from pyestim.likelihood.losses import row_losses
from pyestim.support.arrays import Floats

# The logarithm of a prediction under the first goes on as a straight line, so that a search can
# come back from a negative one. Its slope is that at the second, a share of the measurement.
_VANISHED, _LEAST_IN_LOGS = 1e-280, 1e-6


def column(values: Any) -> Any:
    """Values by measurement, shaped to multiply slopes."""
    return values[..., None] if np.ndim(values) else values


def raw_errors(noise: JointNoise, y: Floats, side: Floats, predicted: Floats) -> tuple[Floats, Any]:
    """y - ŷ, or that of their logarithms; and minus its derivative in ŷ."""
    if not noise.in_logs.any():
        return y - predicted, 1.0
    size = np.where(noise.in_logs, y, 1.0)
    # Far under its limit a reading is certain, and the true slope would only spoil the weights.
    curved = np.maximum(predicted, np.where(side < 0, _LEAST_IN_LOGS * size, _VANISHED))
    safe = np.where(curved > predicted, _LEAST_IN_LOGS * size, curved)
    in_logs = np.log(size / curved) + (curved - predicted) / safe
    return np.where(noise.in_logs, in_logs, y - predicted), np.where(noise.in_logs, 1 / safe, 1.0)


class Scores:
    """For a batch, with a row of noise parameters, data and responses for each member."""

    def __init__(
        self,
        noise: JointNoise,
        values: Floats,
        measured: Floats,
        side: Floats,
        response: Response,
        by_noise: bool = True,
    ) -> None:
        """Without `by_noise`, the slopes have no columns for the noise parameters."""
        self.noise, self.response, self._measured = noise, response, measured
        predicted, jacobian = response.predicted, response.jacobian
        width = self._width = jacobian.shape[2]
        sigma_slopes = np.zeros((*predicted.shape, width + by_noise * len(noise.parameters)))
        by_values = sigma_slopes[:, :, width:] if by_noise else None
        log_sigma, by_prediction = noise.log_sigma(values, predicted, by_values)
        sigma_slopes[:, :, :width] = column(by_prediction) * jacobian
        if response.formula is not None:
            log_sigma += np.log(response.formula)
            sigma_slopes[:, :, :width] += response.formula_jacobian / column(response.formula)
        self.sigma, self._sigma_slopes = np.exp(log_sigma), sigma_slopes

        errors, self._stretch = raw_errors(noise, measured, side, predicted)
        self.precision = self._stretch / self.sigma  # of a prediction, before any mixing
        white = errors / self.sigma
        slopes = -column(white) * sigma_slopes
        slopes[:, :, :width] -= column(self.precision) * jacobian
        self.mixings = [mixer.at(values[:, span], by_noise) for mixer, span in noise.mixers]
        self.scale_slopes = sigma_slopes.copy() if self.mixings else sigma_slopes
        for mixing, (mixer, span) in zip(self.mixings, noise.mixers, strict=True):
            mixed = mixing.apply(np.concatenate([column(white), slopes], axis=2))
            slopes = mixed[:, :, 1:]
            log_sigma[:, mixer.rows] -= np.log(mixing.diagonal)
            if by_noise:
                slopes[:, mixer.rows, self._columns(span)] += mixing.derivative(white)
                self.scale_slopes[:, mixer.rows, self._columns(span)] -= mixing.diagonal_slopes
            white = mixed[:, :, 0]
        if noise.in_logs.any():  # The density is that of y in its own units.
            log_sigma += np.log(np.where(noise.in_logs, measured, 1.0))
        self.white, self.white_slopes = white, slopes
        self.losses = losses = row_losses(white, noise.dof, side)
        self.values = losses.value + 2 * log_sigma * losses.is_density
        self._parameters, self._side, self._by_noise = values, side, by_noise
        self._of_families = [self._score_family(*each) for each in noise.families]

    def _score_family(self, term: Any, span: slice) -> Floats:
        """Put its own density in place of the normal one. Its σ says nothing more of the mean."""
        rows, width, shape = term.rows, self._width, self.white.shape
        y, side = (np.broadcast_to(each, shape)[:, rows] for each in (self._measured, self._side))
        predicted, sigma = self.response.predicted[:, rows], self.sigma[:, rows]
        found = term.scored(self._parameters[:, span], y, side, predicted, sigma)
        self.values[:, rows] = found.value
        changes = {"derivative": found.derivative}
        if side.any():
            changes |= dict.fromkeys(("curvature", "step_weight", "information"), found.weight)
            changes["information_slope"] = 0.0
        for name, part in changes.items():
            whole = np.array(np.broadcast_to(getattr(self.losses, name), shape))
            whole[:, rows] = part
            self.losses = self.losses._replace(**{name: whole})
        self.scale_slopes = self.scale_slopes.copy()
        self.scale_slopes[:, rows, :width] = 0.0
        self.scale_slopes[:, rows] *= column(side == 0)
        self.white_slopes[:, rows] = -column(self.white[:, rows]) * self.scale_slopes[:, rows]
        jacobian = np.broadcast_to(self.response.jacobian, (*shape, width))
        self.white_slopes[:, rows, :width] -= column(self.precision[:, rows]) * jacobian[:, rows]
        return np.asarray(found.by_parameters)

    @cached_property
    def residuals(self) -> Floats:
        """Of the first member. They are independent and of unit size, if the model is right."""
        found, predicted = self.white[0].copy(), self.response.predicted[:1]
        for term, span in self.noise.families:
            y, side = (np.atleast_2d(each)[0, term.rows] for each in (self._measured, self._side))
            values = self._parameters[:1, span]
            found[term.rows] = term.residuals(values, y, side, predicted[:, term.rows])[0]
        return found

    @property
    def log_densities(self) -> Floats:
        """Of each measurement, given those before it."""
        is_impossible = self.noise.in_logs & (self.response.predicted <= 0)
        return np.where(is_impossible, -np.inf, -self.values / 2)

    def _columns(self, parameters: slice) -> slice:
        return slice(self._width + parameters.start, self._width + parameters.stop)

    @cached_property
    def gradients(self) -> Floats:
        """Half those of `values`."""
        by_scale = column(self.losses.is_density) * self.scale_slopes
        gradients = column(self.losses.derivative) * self.white_slopes + by_scale
        for (term, span), slopes in zip(self.noise.families, self._of_families, strict=True):
            if self._by_noise:
                gradients[:, term.rows, self._columns(span)] = slopes
        return gradients

    @cached_property
    def mean_slopes(self) -> Floats:
        """Of each measurement's mean, in its σ. A limit moves with σ as well."""
        return -self.white_slopes - column(self.white * self.losses.is_density) * self.scale_slopes

    @cached_property
    def roots(self) -> tuple[Floats, Floats]:
        """Two arrays of rows whose squares add up to half a positive curvature."""
        weights = (self.losses.step_weight, self.losses.scale_information)
        of_mean, of_scale = (column(np.sqrt(weight)) for weight in weights)
        return of_mean * self.mean_slopes, of_scale * self.scale_slopes

    def totals(self, counts: Floats, first: int = 0) -> tuple[Floats, Floats, Floats]:
        """The value, and half the gradient and curvature in the columns from the `first` on."""
        roots = np.concatenate([root[:, :, first:] for root in self.roots], axis=1)
        curvature = roots.transpose(0, 2, 1) @ (roots * column(np.tile(counts, 2)))
        gradient = (counts[:, None, :] @ self.gradients[:, :, first:])[:, 0]
        return (counts * self.values).sum(axis=1), gradient, curvature

    def whitened(self, jacobian: Floats) -> Floats:
        """Changes of the predictions, as changes of the whitened residuals at a given σ."""
        jacobian = column(self.precision) * jacobian
        for mixing in self.mixings:
            jacobian = mixing.apply(jacobian)
        return jacobian

    def weighed(self, jacobian: Floats) -> Floats:
        """Rows whose squares add up to the information in the predictions."""
        return column(np.sqrt(self.losses.information)) * self.whitened(jacobian)

    def adjoint_of_weighed(self, jacobian: Floats, factors: Floats) -> tuple[Floats, Floats]:
        """The derivatives of the sum of `factors` times `weighed(jacobian)`.

        The first are by measurement, along the slopes' columns with `jacobian` held. The second are
        in the entries of `jacobian`.
        """
        stages = [column(self.precision) * jacobian]
        for mixing in self.mixings:
            stages.append(mixing.apply(stages[-1]))
        back = column(np.sqrt(self.losses.information)) * factors
        products = (back * stages[-1]).sum(axis=2) * self.losses.information_slope / 2
        slopes = column(products) * self.white_slopes
        steps = zip(self.mixings, self.noise.mixers, stages, strict=False)
        for mixing, (mixer, span), entering in reversed(list(steps)):
            for k in range(jacobian.shape[2]):
                change = back[:, mixer.rows, k, None] * mixing.derivative(entering[:, :, k])
                slopes[:, mixer.rows, self._columns(span)] += change
            back = mixing.apply(back, transposed=True)
        products = column((back * stages[0]).sum(axis=2))
        slopes -= products * self._sigma_slopes
        in_logs = self.noise.in_logs & np.isclose(self._stretch * self.response.predicted, 1.0)
        relative = column(in_logs * self._stretch) * self.response.jacobian
        slopes[:, :, : self._width] -= products * relative
        return slopes, back * column(self.precision)
