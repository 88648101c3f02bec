"""Explains a fit that did not end at an optimum."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pyestim.errors import FitError, ModelError, PyestimError, listing
from pyestim.interop.campaign import Campaign
from pyestim.solve.driver import nudged
from pyestim.solve.ipopt import IN_PLAIN_WORDS
from pyestim.solve.reduced import simulate_all
from pyestim.solve.task import Point, Solution

_REMEDIES = {
    "Infeasible_Problem_Detected": "Look for constraints or bounds that contradict each other; in "
    "a DAE, a coarse mesh can push a state across its bound.",
    "Maximum_Iterations_Exceeded": "Start closer, or allow more with options={'max_iter': ...}.",
    "Diverging_Iterates": "Give the parameters bounds, and check that the objective has a minimum.",
}
_ANY_REMEDY = "Try another start=, bounds on the parameters, log_scale=, or pyestim.multistart."


@np.errstate(all="ignore")
def unevaluable_start(campaign: Campaign, start: Point) -> ModelError | None:
    """The error for a model that no choice of states could evaluate, if that is the trouble."""
    point, solved = simulate_all(campaign.problem, start)
    broken = campaign.unevaluable(point if solved else nudged(campaign.problem, point))
    if broken is None:
        return None
    values = listing(
        f"{n} = {v:g}" for n, v in zip(campaign.problem.parameters, start.inputs, strict=False)
    )
    return ModelError(
        f"Experiment '{broken[0]}': the model cannot be evaluated at the start ({values}). The "
        f"value or slope of {listing(broken[1], 5)} is not finite. Look there for a log or root "
        "of zero or less, a division by zero or an overflow; then give another start=, or "
        "initial values."
    )


def failed_fit(campaign: Campaign, solution: Solution, start: Point) -> PyestimError:
    """The error to raise for a solution that did not converge."""
    if (error := unevaluable_start(campaign, start)) is not None:
        return error
    names, point = campaign.problem.parameters, solution.point
    theta = pd.Series(point.inputs[: len(names)], index=names)
    violations = campaign.violations(point)
    words = IN_PLAIN_WORDS.get(solution.status, "it stopped with an internal error")
    lines = [f"The fit failed. IPOPT's status is {solution.status}: {words}."]
    if violations:
        worst = ", ".join(f"{name} (off by {value:.3g})" for name, value in violations.items())
        lines.append(f"Worst constraints, as experiment:constraint: {worst}.")
    if resting := campaign.states_on_bounds(point):
        lines.append(f"Variables on their bounds: {listing(resting)}.")
    lines.append(
        f"Last point: {listing(f'{n} = {v:.6g}' for n, v in theta.items()) or 'no parameters'}."
    )
    lines.append(_REMEDIES.get(solution.status, _ANY_REMEDY) + " verbose=True shows IPOPT's log.")
    return FitError("\n".join(lines), solution.status, theta, violations)


def singular_model(campaign: Campaign, point: Point, experiment: int) -> ModelError:
    """The error for a solution at which the equations do not determine the states."""
    name = campaign.recordings[experiment].name
    if (broken := campaign.unevaluable(point)) is not None:
        return ModelError(
            f"Experiment '{broken[0]}': the slope of {listing(broken[1], 5)} is not finite at the "
            "solution, so there are no sensitivities. Add a small constant under the root or power."
        )
    rows, columns = campaign.dependent_parts(point, experiment)
    return ModelError(
        f"Experiment '{name}': the equations are singular at the solution, so there are no "
        f"sensitivities. The constraints {listing(rows)} do not determine {listing(columns)}. One "
        "may repeat the others, or multiply its variable by zero; replace it, or fix that variable."
    )
