"""Explains a fit that did not end at an optimum."""

import numpy as np

from pyestim.errors import ModelError, PyestimError, listing
from pyestim.frontend.campaign import Campaign
from pyestim.frontend.suspects import dependent_parts, fit_error, unevaluable
from pyestim.meshing.campaign import MeshedCampaign
from pyestim.model.model import Point
from pyestim.optimize.interior import ipopt_status
from pyestim.optimize.ipopt import IN_PLAIN_WORDS
from pyestim.optimize.solution import Solution


@np.errstate(all="ignore")
def unevaluable_start(campaign: Campaign, start: Point) -> ModelError | None:
    """The error for a model that no choice of states could evaluate, if that is the trouble."""
    point, solved = campaign.model.simulate(start)
    broken = unevaluable(campaign, point if solved else campaign.model.nudged(point))
    if broken is None:
        return None
    values = listing(
        f"{n} = {v:g}" for n, v in zip(campaign.variables.parameters, start.decisions, strict=False)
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
    status = ipopt_status(solution)
    words = IN_PLAIN_WORDS.get(status, "it stopped with an internal error")
    advice = f"{solution.status.advice} verbose=True shows IPOPT's log."
    if isinstance(campaign, MeshedCampaign) and any(
        own.uses_users_mesh for own in campaign.sources
    ):
        advice += " A coarse mesh can be the cause, which mesh='refine' would remove."
    cause = f"IPOPT's status is {status}: {words}."
    return fit_error(campaign, solution.point, status, cause, advice)


def singular_model(campaign: Campaign, point: Point, experiment: int) -> ModelError:
    """The error for a solution at which the equations do not determine the states."""
    name = campaign.recordings[experiment].name
    if (broken := unevaluable(campaign, point)) is not None:
        return ModelError(
            f"Experiment '{broken[0]}': the slope of {listing(broken[1], 5)} is not finite at the "
            "solution, so there are no sensitivities. Add a small constant under the root or power."
        )
    rows, columns = dependent_parts(campaign, point, experiment)
    return ModelError(
        f"Experiment '{name}': the equations are singular at the solution, so there are no "
        f"sensitivities. The constraints {listing(rows)} do not determine {listing(columns)}. One "
        "may repeat the others, or multiply its variable by zero; replace it, or fix that variable."
    )
