"""Explains a fit that did not end at an optimum."""

import numpy as np
import pandas as pd

from pyestim.diagnostics.findings import SKIP_THE_START
from pyestim.estimation.estimate import Estimate
from pyestim.frontend.campaign import Campaign
from pyestim.frontend.suspects import dependent_parts, fit_error, unevaluable
from pyestim.meshing.campaign import MeshedCampaign
from pyestim.model.model import Point
from pyestim.optimize.nlp.interior import ipopt_status
from pyestim.optimize.nlp.ipopt import IN_PLAIN_WORDS
from pyestim.optimize.solution import Solution
from pyestim.support.arrays import Mask
from pyestim.support.errors import FitError, ModelError, PyestimError, listing


@np.errstate(all="ignore")
def unevaluable_start(campaign: Campaign, start: Point) -> ModelError | None:
    """The error for a model that no choice of states could evaluate, if that is the trouble."""
    point, solved = campaign.model.simulate(start)
    broken = unevaluable(campaign, point if solved else campaign.model.nudged(point))
    if broken is None:
        return None
    pairs = zip(campaign.variables.parameters, start.decisions, strict=False)
    values = listing(f"{name} = {value:g}" for name, value in pairs)
    return ModelError(
        f"Experiment '{broken.experiment}': the model cannot be evaluated at the start ({values}). "
        f"The value or slope of {listing(broken.rows, 5)} is not finite. {broken.cause} Give "
        "another start=, or initial values."
    )


def failed_fit(campaign: Campaign, solution: Solution, start: Point) -> PyestimError:
    """The error to raise for a solution that did not converge."""
    if (error := unevaluable_start(campaign, start)) is not None:
        return error
    if ties := campaign.tied_by_fixed_values():
        return ModelError(
            f"The fit failed, most likely because all states are fixed in {listing(ties)}, which "
            f"makes it an equation among the parameters. {SKIP_THE_START}"
        )
    status = ipopt_status(solution)
    words = IN_PLAIN_WORDS.get(status, "it stopped with an internal error")
    advice = f"{solution.status.advice} verbose=True shows IPOPT's log."
    if isinstance(campaign, MeshedCampaign) and any(s.uses_users_mesh for s in campaign.sources):
        advice += " A coarse mesh can be the cause, which mesh='refine' would remove."
    cause = f"IPOPT's status is {status}: {words}."
    if solution.is_solved:
        cause += f" The best point met, with objective {solution.value:.6g}, is no minimum."
    return fit_error(campaign, solution.point, status, cause, advice)


def caught_on_plateau(found: Estimate, start: Point, lost: Mask) -> FitError:
    """The error for a search that ended where some parameters have no effect on a poor fit."""
    names = found.variables.parameters
    begun = listing(f"{names[j]} = {start.decisions[j]:g}" for j in np.flatnonzero(lost))
    return FitError(
        f"The fit failed, most likely because of its start ({begun}). The search ended on a "
        f"plateau, where the model misses the data (S = {found.sse:.6g}) and small changes of "
        f"{listing(np.array(names)[lost])} make no difference, as when an exponential has "
        "saturated. Searches from other scales and signs did no better. Give start= values at "
        "which the model roughly follows the data, or give bounds= and use pyestim.multistart.",
        "Search_Direction_Becomes_Too_Small",
        pd.Series(found.theta, index=names),
    )


def singular_model(campaign: Campaign, point: Point, experiment: int) -> ModelError:
    """The error for a solution at which the equations do not determine the states."""
    name = campaign.recordings[experiment].name
    if (broken := unevaluable(campaign, point)) is not None:
        pairs = zip(campaign.variables.parameters, point.decisions, strict=False)
        zeros = listing(name for name, value in pairs if value == 0)
        return ModelError(
            f"Experiment '{broken.experiment}': the slope of {listing(broken.rows, 5)} is not "
            f"finite at the solution, so there are no sensitivities. {broken.cause} {broken.remedy}"
            + (
                f" The fit took {zeros} to zero, which a small lower bound prevents."
                if zeros
                else ""
            )
        )
    rows, columns = dependent_parts(campaign, point, experiment)
    return ModelError(
        f"Experiment '{name}': the equations are singular at the solution, so there are no "
        f"sensitivities. The constraints {listing(rows)} do not determine {listing(columns)}. One "
        "may repeat the others, or multiply its variable by zero; replace it, or fix that variable."
    )
