"""The units in which IPOPT sees the extensive form, so that the user's own do not matter."""

from dataclasses import replace

import numpy as np

from pyestim.optimize.linearization import Linearization
from pyestim.optimize.nlp.extensive import ExtensiveForm
from pyestim.optimize.nlp.ipopt import Scales
from pyestim.support.arrays import Floats, ratio, sum_by
from pyestim.support.tolerances import NOISELESS

_COLD_OBJECTIVE = 100.0  # S is scaled to this, which leaves room to fall by orders of magnitude.
_VANISHING = 1e-11  # A family of states this much smaller than the largest has no scale.
_UNSEEN = 1e-3  # the scale of a variable without effect, as a share of its start
_TELLING_TERM = 0.1  # a share of the largest term of an equation


def scales_at(form: ExtensiveForm, x: Floats, local: Linearization, at_optimum: bool) -> Scales:
    """Typical sizes, taken from the point itself."""
    objective, decisions = form.objective, form.decisions
    floor = (NOISELESS * objective.data_size) ** 2
    level = max(abs(np.nan_to_num(form.values(x)[0])), floor) or 1.0
    unit = np.ones(len(x))
    unit[form.residuals] = np.sqrt(level / max(len(form.used), 1))
    information = (local.priors.jacobian**2).sum(axis=0)
    for part in form.parts:
        states = x[part.state_columns]
        typical = part.group.typical(states)
        vanishing = typical <= _VANISHING * typical.max(axis=1, keepdims=True, initial=0.0)
        unit[part.state_columns] = np.where(vanishing, 1, np.maximum(np.abs(states), typical / 10))
        squares = (local.output_jacobian(local.tangents[part.g]) ** 2).sum(axis=1)
        information += sum_by(part.group.decisions[part.which], squares, len(information))
    # A variable's unit is its size, or the change that would matter to S if it is near zero.
    effective = ratio(np.sqrt(level), np.sqrt(np.nan_to_num(information, posinf=0.0)))
    seen, start = effective > 0, np.abs(objective.variables.start)
    guess = np.where(start > 0, start, np.where(seen, effective, 1.0))
    least = np.where(seen, np.minimum(effective, guess), _UNSEEN * guess)
    sized = np.maximum(np.abs(x[decisions]), least)
    unit[decisions] = np.where(seen & at_optimum, np.minimum(sized, effective), sized)

    rows, columns = form.jacobian_pattern
    terms = np.nan_to_num(np.abs(form.derivatives(x)[1]) * unit[columns], posinf=0.0)
    row_unit = np.zeros(len(form.row_lower))
    np.maximum.at(row_unit, rows, terms)
    row_unit[row_unit == 0] = 1.0
    return Scales(unit, row_unit, level if at_optimum else level / _COLD_OBJECTIVE)


def with_units_of_terms(form: ExtensiveForm, x: Floats, scales: Scales) -> Scales:
    """The same, with the unit of a variable near zero set by its terms in the equations.

    In an unstable model the least change has a huge effect on S, which therefore gives no unit.
    """
    rows, columns = form.jacobian_pattern
    steepest = np.zeros(len(x))
    np.fmax.at(steepest, columns, np.abs(form.derivatives(x)[1]) / scales.rows[rows])
    telling = ratio(_TELLING_TERM, steepest[form.decisions])
    unit = scales.variables.copy()
    unit[form.decisions] = np.maximum(unit[form.decisions], telling)
    return replace(scales, variables=unit)
