"""Refuses random parameters and noise models that make no sense for the compiled models."""

from collections import Counter
from typing import Any

import numpy as np

from pyestim.frontend.campaign import Campaign
from pyestim.likelihood.likelihood import Likelihood
from pyestim.support.arrays import Indices
from pyestim.support.errors import ArgumentError, listing


def random_positions(campaign: Campaign, wanted: Any, linearize: bool) -> Indices:
    """The positions of the parameters that vary between runs."""
    variables, wanted = campaign.variables, () if wanted is None else wanted
    if isinstance(wanted, bool):
        wanted = variables.only_parameters().names if wanted else ()
    positions = np.array(sorted(variables.choose(wanted, "random")), dtype=np.intp)
    if len(positions) and (campaign.model.has_cost or linearize):
        lack = "linearize=True" if linearize else "an objective that is no sum of squares"
        raise ArgumentError(
            f"random= needs the residuals of each run at its own values, so it cannot go with "
            f"{lack}. Leave out one of the two."
        )
    for j, count in zip(positions, campaign.model.users_of(positions).sum(axis=0), strict=True):
        if not variables.shared[j]:
            raise ArgumentError(
                f"random: {variables.names[j]} is local, so each experiment has its own already. "
                "Label it without local=True to have those drawn about a common mean."
            )
        if count < 2:
            raise ArgumentError(
                f"random: {variables.names[j]} is in only one experiment, so nothing shows how it "
                "varies between them. Give each run as an experiment of its own."
            )
    if len(positions) and campaign.data.has_formula.any():
        of_sigma = campaign.model.only_in_formulas(campaign.model.first_guess(variables.start))
        for j in positions[of_sigma[positions]]:
            raise ArgumentError(
                f"random: {variables.names[j]} only sets σ, and a random parameter must change the "
                "predictions. For a σ of each run's own, label it with local=True."
            )
    return positions


def require_estimable_noise(campaign: Campaign, likelihood: Likelihood) -> None:
    """An output that is free at most of its readings can be matched exactly."""
    if not any(group.n_free for group in campaign.model.groups):
        return
    reconciled = Counter[str]()
    for e, recording in enumerate(campaign.recordings):
        free = set(map(id, campaign.free_variables(e)))
        reconciled.update(r.output for r in recording.measured if id(r.expression) in free)
    estimated, counts = likelihood.estimated_apart(), Counter(campaign.data.output)
    if names := [n for n in reconciled if n in estimated and 2 * reconciled[n] >= counts[n]]:
        raise ArgumentError(
            f"The constraints leave {listing(names)} free, so the fit could match those readings "
            f"exactly, and {likelihood.noise._title()} would shrink their noise to nothing. Label "
            "their σ and use Known, Relative or Robust; or fix them, if they are exact inputs."
        )
