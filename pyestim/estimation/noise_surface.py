"""A joint likelihood as a function of the noise alone, with the model linearised at the estimates.

The parameters and each run's deviations are refitted by one Gauss-Newton step, which is exact for
Gaussian errors. A parameter that only a formula of σ depends on counts as one of the noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pyestim.estimation.information import Information
from pyestim.likelihood.joint import Response
from pyestim.likelihood.random_effects import Conditional, Runs, apply
from pyestim.likelihood.scores import Scores, column
from pyestim.optimize.joint.freezing import Frozen
from pyestim.support.arrays import Floats, any_along, times

_ENTANGLED = 0.4  # about the share of the information that is then false
_NUMBERS = 2_000_000  # in the arrays of one evaluation


class Refitted(NamedTuple):
    """For each of some values of the noise. Vectors and matrices are along `directions`."""

    deviance: Floats
    restricted: Floats  # the same with the parameters integrated out
    covariance: Floats
    step: Floats  # of the estimates
    run_covariance: Floats  # of each run's deviations, given the parameters
    run_follows: Floats  # their change with the parameters


class NoiseSurface:
    """Its variables are the parameters of any formulas of σ, and then those of the noise model."""

    def __init__(self, frozen: Frozen, information: Information, free_leverage: Floats) -> None:
        """`free_leverage` is the share of each measurement that free variables have fitted."""
        objective, scores = frozen.objective, frozen.scores
        joint, basis = objective.likelihood.joint, information.basis.dense
        count = len(information.basis)
        assert joint is not None and joint.settled is not None
        self.joint, self._settled, self._data = joint, joint.settled, objective.data
        self._runs, self._free_leverage = Runs(objective.data), free_leverage
        response, self._count = scores.response, len(joint.random)
        self._predicted, self._formula = response.predicted, response.formula
        formula_slopes = np.zeros((len(free_leverage), self._count + count))
        if response.formula is not None and response.formula_jacobian is not None:
            formula_slopes = (response.formula_jacobian / column(response.formula))[0]
        by_run, by_parameter = np.hsplit(formula_slopes[:, : self._count + count], [self._count])

        only_sigma = any_along(by_parameter, 0) & ~information.jacobian.nonzero_columns
        only_sigma &= any_along(basis, 1) & ~(information.undetermined | information.restricted)
        self.of_formulas = positions = np.flatnonzero(only_sigma)
        # Along the basis: the directions that change the predictions, and those parameters' own.
        scaled = basis / information.unit[:, None]
        held = scaled[positions]
        self.directions = linalg.null_space(held) if len(held) else np.eye(basis.shape[1])
        self.formula_directions = np.zeros((basis.shape[1], 0))
        if len(positions):
            inverse = np.linalg.pinv(scaled)
            self.formula_directions = inverse[:, positions] / information.unit[positions]
        moves = basis @ self.directions
        of_others = information.jacobian.dense @ moves
        self._jacobian = np.hstack([response.jacobian[0, :, : self._count], of_others])
        self._formula_slopes = np.hstack([by_run, by_parameter @ moves])
        self._sigma_slopes = by_parameter[:, positions]
        self.origin = np.append(frozen.decisions[positions], joint.settled.parameters)
        priors = objective.likelihood.without_formula.expand_priors(frozen.decisions)
        slopes = priors.jacobian
        self._prior = (priors.residuals, slopes[:, positions], slopes[:, :count] @ moves)

        # Observed weights suit outliers and limits best, as long as they determine the parameters.
        self._weights, self._gradient = scores.losses.information, None
        self._white = white = scores.whitened(self._jacobian[None])[0]
        if not self._count and np.ndim(exact := scores.losses.curvature):
            observed = white.T @ (white * exact[0, :, None]) + self._prior[2].T @ self._prior[2]
            if np.linalg.eigvalsh(observed).min(initial=1.0) > 0:
                self._weights = exact

    @property
    def is_entangled(self) -> bool:
        """Whether the effect of a deviation changes much within the errors of the parameters.

        The linear model then takes what the runs say of their spread for knowledge of those.
        """
        left_out = 0.0 if self._gradient is None else float(self._gradient @ self._gradient)
        return bool(self._count) and left_out > _ENTANGLED * self._runs.count

    def formula_at(self, points: Floats) -> Floats | None:
        """Each σ that is a formula, taken as linear in its logarithm."""
        shifts = (points - self.origin)[:, : len(self.of_formulas)]
        formula = self._formula
        return None if formula is None else formula * np.exp(shifts @ self._sigma_slopes.T)

    def __call__(self, points: Floats) -> Refitted:
        """The first call must begin with the `origin`."""
        size = max(_NUMBERS // (self._jacobian.size + len(self._data)), 1)
        parts = [self._refitted(points[k : k + size]) for k in range(0, len(points), size)]
        columns = zip(*parts, strict=True)
        return parts[0] if len(parts) == 1 else Refitted(*map(np.concatenate, columns))

    def _refitted(self, points: Floats) -> Refitted:
        count, data, runs, size = self._count, self._data, self._runs, len(points)
        noise, variances = self.joint.split(points[:, len(self.of_formulas) :])
        predicted, jacobian = self._predicted.repeat(size, axis=0), self._jacobian[None]
        formula = self.formula_at(points)
        slopes = None if formula is None else column(formula) * self._formula_slopes
        response = Response(predicted, jacobian, formula, slopes)
        scores = Scores(self.joint.noise, noise, data.value, data.side, response, by_noise=False)
        white, of_scale = scores.whitened(jacobian), scores.roots[1]
        # A limit says where a prediction is in units of σ, so it takes no degree of freedom from σ.
        white[:, data.side != 0] = self._white[data.side != 0]
        left = np.concatenate([white * column(self._weights), of_scale], axis=1)
        right = np.concatenate([white, of_scale], axis=1)
        value, gradient = scores.values.sum(axis=1), scores.gradients[:, :, count:].sum(axis=1)
        information = left[:, :, count:].transpose(0, 2, 1) @ right[:, :, count:]

        run_covariance, run_follows = np.zeros((2, size, 0, 0, 0))
        if count:
            halves = zip(np.split(left[:, :, :count], 2, 1), np.split(right, 2, 1), strict=True)
            within, coupling = np.split(sum(runs.products(*pair) for pair in halves), [count], 3)
            conditional, deviations = Conditional(variances, within), self._settled.deviations
            slope = runs.total(scores.gradients[:, :, :count])
            pull, run_covariance = apply(within, deviations) - slope, conditional.covariance
            best, run_follows = apply(run_covariance, pull), -run_covariance @ coupling
            value += ((pull - slope) * deviations - pull * best).sum(axis=(1, 2))
            value += conditional.log_determinant.sum(axis=1)
            gradient += (column(best - deviations) * coupling).sum(axis=(1, 2))
            flat = (size, runs.count * count, coupling.shape[3])
            information += coupling.reshape(flat).transpose(0, 2, 1) @ run_follows.reshape(flat)
        residuals, by_sigma, by_direction = self._prior
        shifts = (points - self.origin)[:, : len(self.of_formulas)]
        value += ((residuals - shifts @ by_sigma.T) ** 2).sum(axis=1)
        information += by_direction.T @ by_direction

        # The fit is stationary by terms that are left out here, and that barely change.
        self._gradient = gradient[0].copy() if self._gradient is None else self._gradient
        gradient -= self._gradient
        sign, log_determinant = np.linalg.slogdet(np.nan_to_num(information))
        regular = (sign > 0) & np.isfinite(value)
        identity = np.eye(information.shape[1])
        covariance = np.linalg.inv(np.where(regular[:, None, None], information, identity))
        step = -times(covariance, gradient)
        value = np.where(regular, value + (gradient * step).sum(axis=1), np.nan)
        restricted = value + log_determinant - 2 * np.log(scores.sigma) @ self._free_leverage
        return Refitted(value, restricted, covariance, step, run_covariance, run_follows)
