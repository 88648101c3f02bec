"""Anchors the experiments that are unstable at the estimates, so that every analysis holds."""

from dataclasses import replace

import numpy as np

from pyestim.estimation.estimate import Estimate, find_estimate
from pyestim.frontend.campaign import AnyCampaign
from pyestim.model.anchors import AMPLIFIED, anchored, find_anchors
from pyestim.model.model import Point
from pyestim.optimize.branches import amplified
from pyestim.optimize.progress import REFIT
from pyestim.optimize.solution import Method

# Up to this growth, a model that was fitted by simulating it stays one to be simulated.
_TOO_FEW_DIGITS = 1e6


def stabilised(estimate: Estimate, campaign: AnyCampaign) -> tuple[Estimate, AnyCampaign]:
    """The same optimum with anchors, if there are experiments that need them and have none."""
    model, variables, point = estimate.model, estimate.variables, estimate.solution.point
    campaign = campaign.following(model)
    if not estimate.solution.converged or model.linearized_at or model.has_anchors:
        return estimate, campaign
    anchors: dict[int, list[tuple[int, int]]] = {}
    names: list[str] = []
    owners = []
    was_meant = Method.IPOPT_FROM_STATES in (each.method for each in estimate.solution.attempts)
    factor = AMPLIFIED if was_meant else _TOO_FEW_DIGITS
    for e in np.flatnonzero(amplified(estimate.local, factor)).tolist():
        g, row = model.locations[e]
        single, z = model.groups[g].only(np.array([row])), model.columns(point, g)[[row]]
        sizes = np.abs(point.decisions[single.decisions[0]])
        recording = campaign.recordings[e]
        for column in find_anchors(single, z, sizes, campaign.can_be_anchors(e)):
            anchors.setdefault(e, []).append((column, len(variables) + len(names)))
            names.append(f"{recording.name}:{recording.column_name(column)}")
            owners.append(e)
    if not anchors:
        return estimate, campaign
    roomy = Point(np.pad(point.decisions, (0, len(names))), point.states)
    # A draft of a mesh has wider bounds than the campaign, which keeps its own.
    strict = anchored(campaign.model, roomy, anchors)[0]
    model, start = anchored(model, roomy, anchors)
    added = (names, owners, start.decisions[len(variables) :])
    objective = replace(
        estimate.objective,
        model=strict if estimate.model is campaign.model else model,
        variables=variables.with_free(*added),
        likelihood=estimate.objective.likelihood.widened(len(names)),
    )
    campaign = replace(campaign, model=strict, variables=campaign.variables.with_free(*added))
    # The point is an optimum already. Solving again only adds the multipliers of the new checks.
    if (again := find_estimate(objective, start, REFIT)).solution.converged:
        return again, campaign.following(again.model)
    same = replace(estimate.solution, point=start, gradient=None, flat=False, multipliers=None)
    return replace(estimate, objective=objective, solution=same), campaign
