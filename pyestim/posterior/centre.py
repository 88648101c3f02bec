"""The fit as a first guess of the posterior: its noise in joint form, and the curvatures there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.likelihood.joint import Joint
from pyestim.likelihood.random_effects import Conditional, Runs, apply
from pyestim.optimize.joint.deviance import Deviance
from pyestim.support.arrays import Floats, Mask, diagonals, ratio

_UNKNOWN = 0.05  # of a parameter's size: the first scatter where the data say nothing


class RunPulls(NamedTuple):
    """What the data of each run say of its deviations, to first order."""

    information: Floats
    pull: Floats
    coupling: Floats  # the fall of the pull with the decision variables


class Centre(NamedTuple):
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
    pulls = RunPulls(information, pull, coupling)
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
