"""The coordinates that the sampler moves in, where the posterior is near a standard normal.

A variable goes to its logarithm if it is log-scaled, and is stretched away from any bound that is
near. The fit's covariance is then taken out. Each run's deviations are measured from what its own
data and the spread between runs suggest, which removes the funnel that small spreads make.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pyestim.estimation.estimate import Estimate
from pyestim.likelihood.joint import Joint
from pyestim.likelihood.random_effects import Conditional, Runs, apply
from pyestim.likelihood.scales import SQUARED
from pyestim.model.evaluator import tangent_step
from pyestim.optimize.joint.deviance import Deviance
from pyestim.optimize.joint.laplace import RunPulls
from pyestim.records import Variables
from pyestim.support.arrays import Floats, Mask, diagonals, ratio

_UNKNOWN = 0.05  # of a parameter's size: the first scatter where the data say nothing
_NEAR = 5.0  # standard errors, within which a bound is stretched away. Others just reject.
_INSIDE = 0.5  # standard errors by which the centre is kept off its bounds
_WIDEST = 1.0  # the first scatter of a logarithm or a logit
_FARTHEST = 1e30  # Chains that drift by this factor are stopped, lest they overflow.


class Centre(NamedTuple):
    """The fit as a first guess of the posterior: its noise in joint form, and the curvatures."""

    joint: Joint
    decisions: Floats
    noise: Floats
    relative: Mask
    decision_root: Floats  # times its transpose, their covariance
    noise_root: Floats
    runs: RunPulls


def centre_of(estimate: Estimate) -> Centre:
    objective, point, data = estimate.objective, estimate.solution.point, estimate.data
    joint = estimate.noise.joint
    objective = replace(objective, likelihood=replace(objective.likelihood, joint=joint, priors=()))
    problem = Deviance(objective.batch(1), [point])
    expansion = problem.at(np.zeros(1, dtype=np.intp), problem.start, np.full(1, np.inf))
    width, count, scores, runs = problem.width, len(joint.random), problem.scores, Runs(data)
    noise, fisher = problem.start[0, width:], expansion.curvature[0, width:, width:]

    products = np.add(*(runs.products(root[:, :, :count], root) for root in scores.roots))[0]
    information, coupling = products[:, :, :count], products[:, :, count : count + width]
    deviations = point.noise.deviations if point.noise else np.empty((runs.count, 0))
    pull = apply(information, deviations) - runs.total(scores.gradients[:, :, :count])[0]
    relative = point.noise.relative if point.noise else np.empty(0, dtype=bool)
    if count:  # The information on a variance between runs is that of its marginal likelihood.
        marginal = Conditional(joint.split(noise)[1][None], information[None]).marginal_information
        diagonals(fisher)[-count:] = (diagonals(marginal)[0] ** 2).sum(axis=0) / 2
    pulls = RunPulls(point.decisions, pull, information, coupling)
    roots = (_decision_root(estimate), _root(fisher))
    return Centre(joint, point.decisions, noise, relative, *roots, pulls)


def _root(information: Floats) -> Floats:
    unit = ratio(1.0, np.sqrt(np.diag(information)), 1.0)
    values, vectors = np.linalg.eigh(np.nan_to_num(information) * np.outer(unit, unit))
    return unit[:, None] * vectors / np.sqrt(values.clip(1e-4))


def _decision_root(estimate: Estimate) -> Floats:
    """The covariance's own, with something for each direction that it leaves out."""
    information, variables, count = estimate.information, estimate.variables, len(estimate.theta)
    s, sizes = np.sqrt(estimate.scale.variance), variables.sizes(estimate.solution.point.decisions)
    null = information.unit[:, None] * information.null.dense
    null *= _UNKNOWN / np.linalg.norm(null / sizes[:count, None], axis=0)
    alone = np.minimum(ratio(s, information.root.column_lengths, np.inf), sizes[:count])
    held = np.diag(alone)[:, information.at_bound | information.restricted]
    of_parameters = np.hstack([s * estimate.covariance_root, null, held])
    root = np.pad(of_parameters, [(0, len(variables) - count), (0, 0)])
    ridge = [np.diag(1e-6 * np.append(alone, sizes[count:]))]
    for e, freedom in information.freedom.items():
        g, row = estimate.model.locations[e]
        group = estimate.model.groups[g]
        named, free = np.split(group.decisions[row], [group.n_parameters])
        root[free] = freedom.follows @ root[named]
        ridge.append(np.zeros((len(variables), freedom.basis.shape[1])))
        ridge[-1][free] = s * freedom.basis
    return np.hstack([root, *ridge])


class Values(NamedTuple):
    """A row for each point."""

    decisions: Floats
    noise: Floats  # the parameters of the joint likelihood, as it has them
    deviations: Floats  # by experiment and random parameter

    def rows(self, chosen: object) -> "Values":
        return Values(*(array[chosen] for array in self))  # type: ignore[call-overload]


class Coordinates:
    """Without a prior a variable is uniform, in logarithms if it is log-scaled or is a σ."""

    def __init__(self, centre: Centre, variables: Variables, has_prior: Mask) -> None:
        self._centre, self._variables, parameters = centre, variables, centre.joint.parameters
        self._moving = variables.movable
        self._rooted = np.array([p.form == SQUARED for p in parameters], dtype=bool)
        noise = self._as_sampled(centre.noise)
        errors = np.linalg.norm(centre.noise_root, axis=1)
        slopes = ratio(self._as_sampled(centre.noise + errors) - noise, errors)
        of_noise = slopes[:, None] * centre.noise_root
        root = linalg.block_diag(centre.decision_root[self._moving], of_noise)
        x = np.append(centre.decisions[self._moving], noise)
        of_decisions = [variables.lower[self._moving], variables.upper[self._moving]]
        bounds = np.hstack([of_decisions, self._as_sampled(centre.joint.bounds)])
        is_sigma = np.array([p.must_be_positive for p in parameters], dtype=bool)
        self._logs = np.append(variables.logs[self._moving], is_sigma) & (x > 0)
        self._sizes = np.maximum(np.abs(x), np.linalg.norm(root, axis=1))
        self._is_dense_in_units = self._logs & np.pad(has_prior[self._moving], (0, len(parameters)))

        root /= np.where(self._logs, x, 1.0)[:, None]
        y, (self._lower, self._upper) = self._in_logs(x), self._in_logs(bounds)
        errors = np.linalg.norm(root, axis=1)
        self._from_lower = y - self._lower < _NEAR * errors
        self._from_upper = self._upper - y < _NEAR * errors
        margin = np.minimum(_INSIDE * errors, (self._upper - self._lower) / 4)
        y = np.clip(y, self._lower + margin, self._upper - margin)
        below = np.where(self._from_lower, y - self._lower, 1.0)
        above = np.where(self._from_upper, self._upper - y, 1.0)
        self._is_stretched = self._from_lower | self._from_upper
        self._origin = np.where(self._is_stretched, np.log(below / above), y)
        stretched = self._from_lower / below + self._from_upper / above
        slopes = np.where(self._is_stretched, stretched, 1.0)
        capped = np.minimum(slopes, ratio(_WIDEST, errors, np.inf))
        root *= np.where(self._is_stretched | self._logs, capped, slopes)[:, None]
        self._root = np.asarray(np.linalg.qr(root.T, mode="r"))
        self.size = len(x) + centre.runs.pull.size

    def _as_sampled(self, noise: Floats) -> Floats:
        """A variance as its root."""
        return np.where(self._rooted, np.sqrt(np.abs(noise)), noise)

    def _in_logs(self, x: Floats) -> Floats:
        return np.where(self._logs, np.log(np.maximum(x, 0.0)), x)

    def values(self, points: Floats) -> tuple[Values, Floats]:
        """And the log-density of the flat priors and of the deviations, in these coordinates."""
        head, tail = np.hsplit(points, [len(self._origin)])
        u, (lower, upper) = self._origin + head @ self._root, (self._lower, self._upper)
        is_both = self._from_lower & self._from_upper
        one_sided = np.where(self._from_lower, lower + np.exp(u), upper - np.exp(-u))
        two_sided = lower + (upper - lower) * special.expit(u)
        y = np.where(is_both, two_sided, np.where(self._is_stretched, one_sided, u))
        of_two_sides = special.log_expit(u) + special.log_expit(-u)
        stretch = np.where(is_both, of_two_sides, np.where(self._from_lower, u, -u))
        density = np.where(self._is_stretched, stretch, 0.0).sum(axis=1)
        density += y[:, self._is_dense_in_units].sum(axis=1)
        x = np.where(self._logs, np.exp(y), y)
        inside = (y >= lower) & (y <= upper) & (np.abs(x) <= _FARTHEST * self._sizes)
        inside &= (np.abs(head) < _FARTHEST) & ~(self._logs & (x < self._sizes / _FARTHEST))
        decisions = np.tile(self._centre.decisions, (len(points), 1))
        decisions[:, self._moving], noise = np.hsplit(x, [self._moving.sum()])
        noise = np.where(self._rooted, noise**2, noise)
        deviations, of_runs = self._deviations(decisions, noise, tail)
        density = np.where(inside.all(axis=1), density + of_runs, -np.inf)
        return Values(decisions, noise, deviations), density

    def _deviations(
        self, decisions: Floats, noise: Floats, standard: Floats
    ) -> tuple[Floats, Floats]:
        runs, variances = self._centre.runs, self._centre.joint.split(noise)[1]
        standard = standard.reshape(len(noise), *runs.pull.shape)
        if not standard.size:
            return standard, np.zeros(len(noise))
        step = tangent_step(self._centre.decisions, decisions, self._variables.logs)
        pull = runs.pull - apply(runs.coupling, step[:, None, : runs.coupling.shape[2]])
        covariance = Conditional(variances, runs.information[None]).covariance
        spread = np.sqrt(diagonals(covariance))
        deviations = apply(covariance, pull) + spread * standard
        between = variances[:, None]
        terms = np.log(spread) - (np.log(between) + deviations**2 / between) / 2
        return deviations, terms.sum(axis=(1, 2))
