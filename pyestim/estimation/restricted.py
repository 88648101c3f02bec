"""Corrects the errors of a joint likelihood for having estimated its noise.

Maximum likelihood is too confident with few data. So the errors are taken at the noise that
maximises the restricted likelihood (Patterson and Thompson 1971; Cox and Reid 1987). They include
how the estimates would move with that noise (Kackar and Harville 1984), and their degrees of
freedom are Satterthwaite's. For one unknown σ, this gives s² and N - p.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyestim.estimation.information import Information
from pyestim.estimation.noise_surface import NoiseSurface, Refitted
from pyestim.estimation.variances import Allowance
from pyestim.matrices import Arrowhead, Bordered
from pyestim.optimize.joint.freezing import Frozen
from pyestim.optimize.quasi_newton import Expansion, quasi_newton
from pyestim.records import NoiseEstimates
from pyestim.support.arrays import Floats, Indices, Mask, ratio
from pyestim.support.tolerances import ROUND_OFF

_STEP = 2e-3  # of a difference: in standard errors, or as a share of the longest trusted step
_MOST_PAIRED = 20  # parameters. With more, Fisher's information stands in for their Hessian.
_ITERATIONS, _TOLERANCE = 40, 1e-5
# Shares of Fisher's information: the least curvature that is believed, and one that is none.
_LEAST_CURVATURE, _NO_CURVATURE = 0.05, 1e-3
# A deviance this far below that of the fit, its minimum, shows that the linear model has failed.
_IMPOSSIBLE = 10.0
_LADDER = 2.0 ** np.arange(-2, 12, 0.5)  # values of a variance, in its standard errors at zero
_ONE_SIDED = 2.71  # the rise of the deviance at a one-sided 95% limit


class _Stencil(NamedTuple):
    """The surface at a point, and a step ahead and behind in each variable."""

    point: Floats
    steps: Floats
    around: Refitted  # at the point, at the middle of the stencil, ahead, behind, and at corners

    def slopes(self, values: Floats) -> Floats:
        """Central differences, along a first axis."""
        ahead, behind = np.split(values[2 : 2 + 2 * len(self.steps)], 2)
        return ((ahead - behind).T / (2 * self.steps)).T

    def bends(self, values: Floats) -> Floats:
        ahead, behind = np.split(values[2 : 2 + 2 * len(self.steps)], 2)
        return (ahead + behind - 2 * values[1]) / self.steps**2

    def half_hessian(self, values: Floats) -> Floats | None:
        """None without the corners."""
        count, bends = len(self.steps), self.bends(values)
        (i, j), corners = np.triu_indices(count, 1), values[2 + 2 * count :]
        if len(corners) < 2 * len(i):
            return None
        along = sum(np.split(corners, 2)) - 2 * values[1]
        curvatures, hessian = bends * self.steps**2, np.diag(bends)
        mixed = along - curvatures[i] - curvatures[j]
        hessian[i, j] = hessian[j, i] = mixed / (2 * self.steps[i] * self.steps[j])
        return hessian / 2


class _Uncertainty(NamedTuple):
    """At one estimate of the noise."""

    stencil: _Stencil
    noise: Floats  # the covariance of its parameters; zero for those on a bound
    inseparable: Mask
    middle: Floats  # the covariance of the estimates, along the information's basis


class Restricted:
    """It has the methods of `NoiseAllowance`, and is a `Problem` for finding its own noise."""

    roughness = 0.0

    @np.errstate(all="ignore")
    def __init__(
        self, frozen: Frozen, information: Information, leverage: Floats, free_leverage: Floats
    ) -> None:
        self.surface = surface = NoiseSurface(frozen, information, free_leverage)
        variables, positions, joint = frozen.objective.variables, surface.of_formulas, surface.joint
        assert joint.settled is not None
        means = np.abs(frozen.decisions[joint.random.positions])
        self._sizes = np.where(joint.settled.relative, means, 1.0)  # the units of the deviations
        self.dof = len(free_leverage) - information.rank
        self.lower, self.upper = np.hstack(
            [[variables.lower[positions], variables.upper[positions]], joint.bounds]
        )
        self.longest_steps, self.must_be_positive = joint.step_limits(len(positions))
        of_formulas = information.root.column_lengths[positions] ** 2
        self._fisher = np.diag(np.append(of_formulas, np.zeros(len(joint.parameters))))
        self._fisher[len(positions) :, len(positions) :] = frozen.information
        errors = ratio(1.0, np.sqrt(np.diag(self._fisher)), np.inf)
        steps = _STEP * np.fmin(np.fmin(errors, self.longest_steps), self.upper - self.lower)
        self._steps = np.where(np.isfinite(steps), steps, _STEP)

        self._is_held = np.zeros(len(self.lower), dtype=bool)
        first = self._stencil(surface.origin, paired=True)
        self.at_estimates = self._uncertainty(first, first.around.deviance)
        self.restricted = self.at_estimates
        if len(surface.origin) and self.dof > 0 and not surface.is_entangled:
            self._first, self._curvature = first, self._believed(first, first.around.deviance)[0]
            start, self._is_held = self._customary(frozen, 1 - leverage)
            low, high = np.where(self._is_held, start, [self.lower, self.upper])[:, None]
            bounds = replace(variables, lower=low, upper=high, logs=np.zeros(len(start), bool))
            found = quasi_newton(self, bounds, start[None], _ITERATIONS, _TOLERANCE)
            last = self._stencil(found.x[0], paired=True)
            if np.isfinite(last.around.restricted).all():
                # Weights that were fitted to the data flatter Fisher's information by as much as
                # they add to the scatter (Kenward and Roger 1997). The observed one has that in it.
                counted = 1 if np.ndim(frozen.scores.losses.curvature) else 2
                self.restricted = self._uncertainty(last, last.around.restricted, counted)

    def _customary(self, frozen: Frozen, spare: Floats) -> tuple[Floats, Mask]:
        """The origin, with the dispersions that generalised linear models take errors at."""
        point, is_held = self.surface.origin.copy(), self._is_held.copy()
        joint, first = self.surface.joint, len(self.surface.of_formulas)
        is_plain = not (len(joint.random) or frozen.objective.data.side.any())
        for term, span in joint.noise.families if is_plain else ():
            point[first:][span] = term.customary(point[first:][span], frozen.scores.white[0], spare)
            is_held[first:][span] = True
        return point.clip(self.lower, self.upper), is_held

    def _stencil(self, point: Floats, paired: bool = False) -> _Stencil:
        steps, count = self._steps, len(point)
        middle, moves = np.clip(point, self.lower + steps, self.upper - steps), np.diag(steps)
        i, j = np.triu_indices(count * (paired and count <= _MOST_PAIRED), 1)
        both = moves[i] + moves[j]
        offsets = np.vstack([np.zeros(count), moves, -moves, both, -both])
        return _Stencil(point, steps, self.surface(np.vstack([point, middle + offsets])))

    def at(self, members: Indices, x: Floats, accuracy: Floats) -> Expansion:
        is_first = np.array_equal(x[0], self._first.point)
        stencil = self._first if is_first else self._stencil(x[0])
        values = stencil.around.restricted
        if stencil.around.deviance[0] < self._first.around.deviance[0] - _IMPOSSIBLE:
            values = values + np.nan
        inwards = np.clip(x[0], self.lower + self._steps, self.upper - self._steps) - x[0]
        gradient = (stencil.slopes(values) - inwards * stencil.bends(values)) / 2
        # A variance's information falls as it grows, which its own second difference shows.
        shares = ratio(stencil.bends(values) / 2, np.diag(self._curvature), 1.0)
        factors = np.sqrt(shares.clip(0.05, 20))
        curvature = self._curvature * np.outer(factors, factors)
        noise = ROUND_OFF * abs(values[0]) + 1e-10
        return Expansion(values[:1], gradient[None], curvature[None], noise)

    def keep(self, members: Indices) -> None:
        pass

    def _believed(
        self, stencil: _Stencil, values: Floats, free: Any = slice(None)
    ) -> tuple[Floats, Mask]:
        """Half the Hessian, made positive; and the variables that it leaves a direction open in."""
        unit = np.sqrt(np.diag(self._fisher))[free]
        hessian = stencil.half_hessian(values)
        hessian = self._fisher if hessian is None or not np.isfinite(hessian).all() else hessian
        hessian = hessian[free][:, free]
        outer = np.outer(unit, unit)
        fisher_values, vectors = np.linalg.eigh(ratio(self._fisher[free][:, free], outer))
        root = vectors * np.sqrt(fisher_values.clip(1e-12))
        inverse = np.linalg.inv(root)
        shares, directions = np.linalg.eigh(inverse @ ratio(hessian, outer) @ inverse.T)
        believed = (root @ directions) * np.sqrt(shares.clip(_LEAST_CURVATURE))
        is_flat = (shares < _NO_CURVATURE) | (shares * fisher_values.min(initial=1.0) < 1e-9)
        lost = inverse.T @ directions[:, is_flat]
        lost = np.abs(ratio(lost, np.linalg.norm(lost, axis=0))) > 0.1
        return believed @ believed.T * outer, np.asarray(lost.any(axis=1))

    def _uncertainty(self, stencil: _Stencil, values: Floats, counted: int = 1) -> _Uncertainty:
        """How the estimates move with the noise is `counted` once or twice."""
        point, surface, count = stencil.point, self.surface, len(stencil.point)
        is_inside = (point > self.lower) & (point < self.upper)
        free = np.flatnonzero(is_inside & (np.diag(self._fisher) > 0))
        noise, inseparable = np.zeros((count, count)), np.zeros(count, dtype=bool)
        hessian, inseparable[free] = self._believed(stencil, values, free)
        unit = 1 / np.sqrt(np.diag(hessian))
        outer = np.outer(unit, unit)
        noise[np.ix_(free, free)] = np.linalg.pinv(hessian * outer, 1e-9, hermitian=True) * outer
        moves = surface.directions @ np.nan_to_num(stencil.slopes(stencil.around.step)).T
        moves *= np.sqrt(counted) * ~self._is_held
        moves[:, : len(surface.of_formulas)] += surface.formula_directions
        given = surface.directions @ stencil.around.covariance[0] @ surface.directions.T
        return _Uncertainty(stencil, noise, inseparable, given + moves @ noise @ moves.T)

    @property
    def middle(self) -> Arrowhead:
        """The covariance is basis · middle · basisᵀ."""
        return Arrowhead.whole(self.restricted.middle)

    @property
    def values(self) -> Floats:
        """The parameters of the noise model and the variances between runs, as restricted."""
        return self.restricted.stencil.point[len(self.surface.of_formulas) :]

    def of(self, rows: Bordered, added: Any = 0.0, added_slopes: Any = 0.0) -> Allowance:
        """For quantities whose gradients along the basis are these rows.

        They may have a variance `added` from elsewhere, with slopes in the surface's variables.
        """
        gradients = rows.dense
        stencil, along = self.restricted.stencil, gradients @ self.surface.directions
        variances = ((gradients @ self.restricted.middle) * gradients).sum(axis=1)
        of_covariance = np.nan_to_num(stencil.slopes(stencil.around.covariance))
        slopes = ((along @ of_covariance) * along).sum(axis=2).T
        slopes = slopes + added_slopes
        scatter = ((slopes @ self.restricted.noise) * slopes).sum(axis=1)
        dof = ratio(2 * (variances + added) ** 2, scatter, np.inf)
        is_of_noise = (along**2).sum(axis=1) < 1e-12 * (gradients**2).sum(axis=1)
        dof = np.where(is_of_noise | (variances + added == 0), self.dof, np.maximum(dof, 1.0))
        return Allowance(ratio(variances, (gradients**2).sum(axis=1), 1.0), dof)

    def if_lifted(self, k: int, gradients: Floats) -> tuple[float, Floats]:
        """For a variance that is estimated at its floor, the most that the data allow it to be.

        Also the factor that this would put on the error of each quantity with these gradients.
        """
        point, k = self.restricted.stencil.point, k + len(self.surface.of_formulas)
        points = np.tile(point, (1 + len(_LADDER), 1))
        points[1:, k] += _LADDER * ratio(1.0, np.sqrt(self._fisher[k, k]))
        there, along = self.surface(points), gradients @ self.surface.directions
        is_allowed = there.restricted - there.restricted[0] <= _ONE_SIDED
        last = max(int(np.cumprod(is_allowed).sum()) - 1, 0)
        before, after = ((along @ there.covariance[[0, last]]) * along).sum(axis=2)
        return float(points[last, k]), np.sqrt(ratio(after, before, 1.0).clip(0))

    def against_likelihood(self, gradients: Floats) -> Floats:
        """Their variances over those that the curvature of the likelihood itself gives."""
        middles = (self.restricted.middle, self.at_estimates.middle)
        corrected, plain = (((gradients @ each) * gradients).sum(axis=1) for each in middles)
        return ratio(corrected, plain, 1.0)

    def between(self, gradients: Floats, experiment: int | None) -> tuple[Floats, Floats, Floats]:
        """For quantities with these gradients in the deviations of a fitted run, or of a new one.

        The results are what that adds to their gradients along the basis, to their variances, and
        to the slopes of those.
        """
        stencil, count = self.restricted.stencil, gradients.shape[1]
        if experiment is None:
            slopes = np.pad(gradients**2, [(0, 0), (len(stencil.point) - count, 0)])
            none = np.zeros((len(gradients), len(self.restricted.middle)))
            return none, slopes @ stencil.point, slopes
        follows = stencil.around.run_follows[0, experiment] @ self.surface.directions.T
        of_run = stencil.around.run_covariance[:, experiment]
        variances = ((gradients @ of_run) * gradients).sum(axis=2)
        return gradients @ follows, variances[0], stencil.slopes(variances).T

    def estimates(self) -> NoiseEstimates:
        """By maximum likelihood; but plain σ on their degrees of freedom, as is customary."""
        joint, first = self.surface.joint, len(self.surface.of_formulas)
        is_customary = joint.noise.has_only_factors and not len(joint.random)
        version = self.restricted if is_customary else self.at_estimates
        errors = np.where(version.inseparable, math.inf, np.sqrt(np.diag(version.noise)))
        of_noise = version.stencil.point[first:].tolist()
        rows = zip(joint.parameters, of_noise, errors[first:].tolist(), strict=True)
        found = {p.name: p.as_reported(value, error or math.nan) for p, value, error in rows}
        for p, size in zip(joint.random.parameters, self._sizes.tolist(), strict=True):
            found[p.name] = (size * found[p.name][0], size * found[p.name][1])
        return found
