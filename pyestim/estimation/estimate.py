"""An objective at its minimum, with its noise calibrated: where every analysis starts."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyestim.estimation.information import Information, information_at
from pyestim.estimation.log_steps import straightening_logs
from pyestim.estimation.restricted import Restricted
from pyestim.estimation.variances import Allowance, NoiseAllowance
from pyestim.likelihood.fitted import FittedJointNoise, FittedNoise
from pyestim.likelihood.terms import ErrorTerm
from pyestim.matrices import Bordered, Covariance
from pyestim.model.model import Model, Point
from pyestim.model.taylor import Taylor, is_worth_expanding
from pyestim.optimize.joint.freezing import Frozen, frozen_at
from pyestim.optimize.linearization import Linearization
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import REFIT, Effort
from pyestim.optimize.search import minimise
from pyestim.optimize.solution import Solution, Status
from pyestim.records import Data, DevianceScale, Scale, Variables
from pyestim.support.arrays import Floats, Indices, Mask, ratio
from pyestim.support.errors import ArgumentError

_MOST_REWEIGHTINGS = 200
_UNDAMPED = 20  # A fixed point that takes more rounds is probably oscillating.
_SETTLED = 1e-7  # a relative change of the weights that no printed digit would show
_PERFECT = 1e-10  # residuals this much shorter than the data are round-off
_FIRST_NOISE = 1e-3  # the first guess of s against a prior, as a share of the data
_ENDLESS = 1e9  # degrees of freedom; SciPy's F distribution takes no infinite ones
_ILL_CONDITIONED = 3e5  # a condition number of the scaled Jacobian, whose square leaves few digits
_LEAST_NOISE = 1e-9  # the same share at the least, lest a perfect fit switch the prior off
_DIFFERENCE = 1e-5  # a step, as a share of a variable or of the change that would double S


@dataclass(frozen=True, eq=False)
class Estimate:
    """The statistics that follow from one solution. It can be sent to other processes."""

    objective: Objective
    solution: Solution
    weights_settled: bool = True
    frozen: Frozen | None = None  # under a joint likelihood, whose stand-in `objective` then has

    def __getstate__(self) -> dict[str, Any]:
        # LU factors cannot be pickled, and are quick to make again.
        large = {"information", "local", "influence", "_noise_allowance", "taylors"}
        return {name: part for name, part in vars(self).items() if name not in large}

    @property
    def model(self) -> Model:
        return self.objective.model

    @property
    def variables(self) -> Variables:
        return self.objective.variables

    @property
    def data(self) -> Data:
        return self.objective.data

    @property
    def theta(self) -> Floats:
        return self.solution.point.decisions[: self.variables.n_parameters]

    def names(self, chosen: Mask | Indices) -> tuple[str, ...]:
        """Of some of the parameters."""
        return tuple(np.array(self.variables.parameters, dtype=object)[chosen])

    @property
    def random_names(self) -> list[str]:
        return self.objective.likelihood.random.names

    @property
    def solved_point(self) -> Point:
        """A solution of the models: at the estimates, or for a linearised fit at its start."""
        return self.model.linearized_at or self.solution.point

    @cached_property
    def local(self) -> Linearization:
        return Linearization(self.objective, self.solution.point, refine=True)

    @cached_property
    def information(self) -> Information:
        return information_at(self.local, self.solution)

    @property
    def white(self) -> Floats:
        """Residuals that are independent and of one size, if the model is right."""
        return self.local.errors.white if self.frozen is None else self.frozen.white

    @cached_property
    def sse(self) -> float:
        """S; for a custom objective that is no sum of squares, its value."""
        if self.model.has_cost:
            return self.solution.value - float(self.local.priors.values.sum())
        return float((self.local.errors.values if self.frozen is None else self.white**2).sum())

    @property
    def prior_misfit(self) -> float:
        """The priors' part of -2 log-posterior."""
        unscaled = (replace(prior, variance=1.0) for prior in self.objective.likelihood.priors)
        return sum(float(p.expand(self.solution.point.decisions).values.sum()) for p in unscaled)

    @cached_property
    def scale(self) -> Scale:
        dof = len(self.data) - self.information.rank
        if np.any(self.data.is_penalty):  # It counts only as far as it determines the parameters.
            dof -= round((1 - self.leverage[self.data.is_penalty]).sum())
        if self.restricted is not None:
            return Scale(1.0, dof, not len(self.restricted.surface.origin))
        if self.objective.likelihood.scale_known:
            return Scale(1.0, dof, True)
        estimable = dof > 0 and not self.model.has_cost
        return Scale(self.sse / dof if estimable else math.nan, dof, False)

    @cached_property
    def covariance(self) -> Covariance:
        """The Gauss-Newton covariance."""
        if (noise := self._noise_allowance) is None:
            return self.information.plain_covariance(self.scale.variance)
        return self.information.covariance(noise.middle * self.scale.variance)

    @property
    def covariance_root(self) -> Floats:
        """Times its transpose and s², the covariance along the directions that are determined."""
        noise, basis = self._noise_allowance, self.information.basis.dense
        return basis if noise is None else basis @ _root(noise.middle.dense)

    @property
    def border_root(self) -> Floats:
        """The same in a few columns, which is right only for the parameters in the border."""
        noise, basis = self._noise_allowance, self.information.basis
        shared = basis.shared_columns(border := basis.blocks.border)
        middle = None if noise is None else noise.middle.values[border, : len(border)]
        return shared if middle is None else shared @ _root(middle)

    @cached_property
    def influence(self) -> Bordered:
        """How each whitened measurement moves the estimates, along the information's basis."""
        return self.information.white_jacobian @ self.information.basis

    @property
    def prior_influence(self) -> Bordered:
        """The same for the rows of the priors."""
        jacobian, information = self.local.priors.jacobian[:, : len(self.theta)], self.information
        return Bordered.in_border(jacobian, information.root.blocks) @ information.basis

    @property
    def next_step(self) -> Floats:
        """What a Gauss-Newton step would still move the estimates by, along that basis."""
        return self.influence.above(self.prior_influence).transposed_times(self.local.residuals)

    @cached_property
    def leverage(self) -> Floats:
        """The share of each whitened measurement in its own prediction."""
        leverage = self.influence.row_squares
        for tangent in self.local.tangents.values() if self.information.freedom else ():
            group = tangent.group
            white = self.local.output_jacobian(tangent)[:, :, group.n_parameters :]
            for row, e in enumerate(group.experiments.tolist() if group.n_free else ()):
                free = white[row] @ self.information.freedom[e].basis
                leverage[group.outputs[row]] += (free**2).sum(axis=1)
        return np.clip(leverage, 0.0, 1.0)

    @cached_property
    def restricted(self) -> Restricted | None:
        if self.frozen is None:
            return None
        free_leverage = self.leverage - np.minimum(self.influence.row_squares, 1.0)
        return Restricted(self.frozen, self.information, self.leverage, free_leverage)

    @cached_property
    def noise(self) -> FittedNoise:
        """What every analysis knows of the noise."""
        likelihood = self.objective.likelihood
        shared = (likelihood, self.data, self.scale, self.local.predicted, self.white)
        if self.frozen is None or (restricted := self.restricted) is None:
            return FittedNoise(*shared)
        surface, formula = restricted.surface, self.frozen.scores.response.formula
        corrected = surface.formula_at(restricted.restricted.stencil.point[None])
        factors = 1.0 if formula is None or corrected is None else corrected / formula
        found = (restricted.values, restricted.estimates(), bool(len(surface.of_formulas)), factors)
        return FittedJointNoise(*shared, self.frozen.scores, *found)

    @cached_property
    def _noise_allowance(self) -> NoiseAllowance | Restricted | None:
        """None where s² and its degrees of freedom say all."""
        if self.restricted is not None:
            return self.restricted
        scale, local, likelihood = self.scale, self.local, self.objective.likelihood
        design = likelihood.noise._variance_design(likelihood.errors, self.data, local.predicted)
        is_plain = design is None and not likelihood.weighs_priors
        if is_plain or scale.known or self.is_perfect or not scale.variance > 0:
            return None
        white = local.errors.white / math.sqrt(scale.variance)
        design = np.ones((len(self.data), 1)) if design is None else design
        return NoiseAllowance(self.influence, self.prior_influence, white, design, scale.dof)

    def allowance(self, gradients: Bordered) -> Allowance:
        """What the estimated noise does to quantities with these gradients along the basis."""
        if self._noise_allowance is None:
            return Allowance(np.ones(len(gradients)), np.full(len(gradients), self.scale.dof * 1.0))
        return self._noise_allowance.of(gradients)

    @cached_property
    def parameter_allowance(self) -> Allowance:
        return self.allowance(self.information.basis)

    def scale_of(self, held: list[int]) -> Scale:
        """The scale against which to judge a rise of S when these parameters are held."""
        return self.scale_along(self.information.basis.rows(held).dense)

    def scale_along(self, gradients: Floats) -> Scale:
        """The same for any quantities, with these gradients along the information's basis."""
        if self._noise_allowance is None:
            return self.scale
        inflation, dof = self.allowance(Bordered.whole(gradients))
        harmonic = 1 / max(float(np.mean(1 / dof)), 1 / _ENDLESS)
        if self.restricted is None:
            return Scale(self.scale.variance * inflation.mean(), harmonic, False)
        steepness = self.restricted.against_likelihood(gradients).mean()
        return DevianceScale(steepness, harmonic, self.scale.known)

    def quantiles(self, level: float, distribution: str | None = None) -> Floats:
        """For each parameter, the root of the rise of S/s² at which its interval ends."""
        if self.restricted is None:
            return self.multipliers(level, distribution)
        scales = (self.scale_of([j]).under(distribution) for j in range(len(self.theta)))
        return np.sqrt([scale.variance * scale.threshold(level, 1) for scale in scales])

    def multipliers(self, level: float, distribution: str | None = None) -> Floats:
        """The half-widths of the asymptotic intervals, in errors that make no allowance."""
        inflation, dof = self.parameter_allowance
        return self.scale.under(distribution).quantiles(level, dof) * np.sqrt(inflation)

    @property
    def log_likelihood(self) -> float:
        if self.frozen is not None:
            return (self.prior_misfit - self.solution.value) / 2
        if self.model.has_cost:
            return -self.sse / 2 if self.objective.likelihood.scale_known else math.nan
        return self.objective.likelihood.log_density(self.sse, len(self.data))

    @property
    def score(self) -> float:
        """What orders several optima: S, unless the weights or s² differ between them."""
        if self.frozen is None and self.objective.likelihood.depends_on_fit:
            return self.prior_misfit - 2 * self.log_likelihood
        return self.solution.value

    @cached_property
    def is_perfect(self) -> bool:
        """Whether the residuals are no more than the round-off of the data or the solver."""
        least = (_PERFECT * self.objective.likelihood.errors.size(self.local.predicted)) ** 2
        return not self.model.has_cost and bool(self.sse <= least)

    @cached_property
    def straightening_logs(self) -> Mask:
        return straightening_logs(self.local, self.information, self.scale.variance)

    @cached_property
    def taylors(self) -> list[Taylor]:
        """Each group's expansion about the estimates; or none, if that would not save time."""
        local, groups = self.local, self.model.groups
        if self.frozen is not None or not all(map(is_worth_expanding, groups)):
            return []
        telling = ratio(math.sqrt(local.value), local.jacobian.column_lengths, np.inf)
        steps = _DIFFERENCE * np.minimum(self.variables.sizes(local.point.decisions), telling)
        logs, positions = self.straightening_logs, [group.decisions for group in groups]
        return [Taylor(local.tangents[g], steps[at], logs[at]) for g, at in enumerate(positions)]

    @cached_property
    def is_ill_conditioned(self) -> bool:
        """Whether S is so flat or ill-conditioned that refits need a search."""
        return self.solution.status is Status.LEVEL or self.information.condition > _ILL_CONDITIONED

    def wall_at(self, point: Point) -> float:
        """What means below zero add to the objective there, if that is enough to matter."""
        joint = self.objective.likelihood.joint
        if not (joint and joint.noise.families and point.states):
            return 0.0
        predicted = self.objective.as_at(point).model.outputs(point)
        return sum(family.wall(predicted) for family, _ in joint.noise.families)

    def require_scale(self, method: str) -> None:
        """Refuse a method that needs s², where there is none to be had."""
        if self.model.has_cost and not self.scale.known:
            raise ArgumentError(
                f"{method} needs a likelihood, and the objective is not a sum of squares. If it is "
                "-2 log-likelihood, fit with noise=pyestim.noise.Known(); otherwise use "
                "bootstrap(kind='experiment')."
            )
        if not self.scale.known and (self.scale.dof <= 0 or self.is_perfect):
            cause = "has no degrees of freedom" if self.scale.dof <= 0 else "is perfect"
            raise ArgumentError(
                f"{method} needs the size of the noise, which cannot be estimated because the fit "
                f"{cause}. Label the σ of the measurements."
            )


def _root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(values.clip(np.finfo(float).eps)))


def before_calibration(objective: Objective) -> Objective:
    """With s² set low: if prior and data conflict, the fixed point that fits the data is wanted."""
    if not objective.likelihood.weighs_priors:
        return objective
    variance = (_FIRST_NOISE * objective.data_size) ** 2 / max(len(objective.data), 1)
    return replace(objective, likelihood=objective.likelihood.with_variance(variance or 1.0))


def find_estimate(objective: Objective, start: Point, effort: Effort) -> Estimate:
    """Minimise and calibrate. The result may be a failure: see `solution.converged`."""
    return calibrated(objective, minimise(objective, [start], effort)[0])


def calibrated(objective: Objective, solution: Solution) -> Estimate:
    """Reweight and refit until the likelihood and the residuals agree.

    That is a fixed-point iteration, on estimated weights and on s² against a prior.
    """
    current = Estimate(objective, solution)
    if objective.likelihood.joint is not None:
        if not (solution.converged or solution.is_solved):
            return current
        frozen = frozen_at(objective, solution.point)
        return Estimate(frozen.objective, solution, frozen=frozen)
    if not objective.likelihood.depends_on_fit:
        return current
    for reweighting in range(_MOST_REWEIGHTINGS):
        if not current.solution.converged or (reweighting and current.is_perfect):
            return current
        old = current.objective.likelihood
        new = old.reweighted(objective.data, current.local.predicted, reweighting >= _UNDAMPED)
        if new.weighs_priors:
            new = new.with_variance(_variance_for_prior(current, new.errors))
        if reweighting and np.allclose(new.calibration, old.calibration, rtol=_SETTLED, atol=0):
            return current
        objective = replace(objective, likelihood=new)
        current = Estimate(objective, minimise(objective, [current.solution.point], REFIT)[0])
    return replace(current, weights_settled=False)


def _variance_for_prior(current: Estimate, errors: ErrorTerm) -> float:
    dof, predicted = current.scale.dof, current.local.predicted
    if dof <= 0 or current.model.has_cost:
        raise ArgumentError(
            "The prior has to be weighed against the noise, which cannot be estimated here: "
            f"{'the objective is no sum of squares' if dof > 0 else f'dof is {dof}'}. Label the σ "
            "of the measurements and use noise=pyestim.noise.Known(), or add measurements."
        )
    sse = errors.expand(current.data.value, predicted).values.sum()
    return float(max(sse, (_LEAST_NOISE * errors.size(predicted)) ** 2) / dof)
