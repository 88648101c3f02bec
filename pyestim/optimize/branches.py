"""Whether solving for the states has lost the solution that the user's initial values describe."""

import numpy as np

from pyestim.model.anchors import AMPLIFIED
from pyestim.model.model import Point
from pyestim.optimize.linearization import Linearization
from pyestim.optimize.objective import Objective
from pyestim.support.arrays import Floats, Mask, ratio, sum_by

_FAR_BETTER = 4.0  # a factor in an experiment's S, which is a factor of two in its residuals
_STANDS_OUT = 25.0  # times the usual square of a residual
_ROUGHLY = 0.3  # residuals this much shorter than the data show that a guess was meant
_SAME_ROOT = 1e-4  # a difference of states, as a share of their family's size


def misfits(objective: Objective, point: Point) -> Floats:
    """Each experiment's part of S, with the states as they stand."""
    data = objective.data
    errors = objective.likelihood.errors.expand(data.value, objective.model.outputs(point))
    return sum_by(data.experiment, np.nan_to_num(errors.values, nan=np.inf), len(data.experiments))


def follows_data(objective: Objective, given: Point, solved: Point | None) -> Mask:
    """The experiments whose given states fit far better than the solved ones, if there are any."""
    if solved is None:
        return np.isfinite(misfits(objective, given))
    users = misfits(objective, Point(solved.decisions, given.states))
    return _FAR_BETTER * users < misfits(objective, solved)


def amplified(local: Linearization, factor: float = AMPLIFIED) -> Mask:
    """The experiments whose outputs change far faster than some decision variable does."""
    objective, decisions = local.objective, local.point.decisions
    found = np.zeros(len(objective.data.experiments), dtype=bool)
    for tangent in local.tangents.values():
        group, which = tangent.group, tangent.which
        if group.traits.is_coupled:  # Growth takes a chain of states.
            rows, errors = group.outputs[which], local.errors_of(tangent)
            values = np.stack([objective.data.value[rows], local.predicted[rows]], axis=2)
            size = np.linalg.norm(errors.weigh(values), axis=(1, 2))
            effects = np.linalg.norm(local.output_jacobian(tangent), axis=1)
            effects *= np.abs(decisions[group.decisions[which]])
            found[group.experiments[which]] = effects.max(axis=1, initial=0.0) > factor * size
    return found


def is_unstable_as_given(objective: Objective, given: Point, solved: Point | None) -> bool:
    """Whether some experiment has states that follow its data, and simulating runs away."""
    if not (follows := follows_data(objective, given, solved)).any():
        return False
    data, errors = objective.data, objective.likelihood.errors
    sizes = sum_by(data.experiment, errors.expand(data.value, 0 * data.value).values, len(follows))
    follows &= misfits(objective, given) < _ROUGHLY**2 * sizes
    return bool(follows.any() and (follows & amplified(Linearization(objective, given))).any())


def misses_data(objective: Objective, point: Point) -> bool:
    """Whether the residuals of some output are not small beside the spread of its data."""
    data = objective.data
    output = np.unique(data.output, return_inverse=True)[1]
    counts = np.bincount(output)
    spread = data.value - (np.bincount(output, data.value) / counts)[output]
    residuals = data.value - objective.model.outputs(point)
    unexplained, total = np.bincount(output, residuals**2), np.bincount(output, spread**2)
    return not (unexplained <= _ROUGHLY**2 * total).all()


def has_left_branch(
    objective: Objective, given: Point, end: Point, needs_other_root: bool = False
) -> bool:
    """Whether some experiment fits poorly, on a root that its given states do not lead to.

    Given states that lead to no root at all count too, unless it `needs_other_root`.
    """
    data, values = objective.data, misfits(objective, end)
    squares = ratio(values, np.bincount(data.experiment, minlength=len(values)))
    usual = 1.0 if objective.likelihood.scale_known else np.quantile(squares, 0.25)
    worse, poor = follows_data(objective, given, end), squares > _STANDS_OUT * usual
    for g, group in enumerate(objective.model.groups):
        # A trajectory has one root, and seldom a first guess that says anything.
        doubted = worse | (poor & ~np.any(group.traits.on_mesh))
        if len(which := np.flatnonzero((doubted & (data.counts > 0))[group.experiments])):
            z = objective.model.columns(Point(end.decisions, given.states), g)[which]
            z, solved = group.correct(z, which)
            states = end.states[g][which]
            apart = np.abs(z[:, : group.n_states] - states)
            is_same = (apart <= _SAME_ROOT * group.typical(states)).all(axis=1)
            if np.where(solved, ~is_same, not needs_other_root).any():
                return True
    return False
