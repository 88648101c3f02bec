"""Predictions, and new measurements of them, for each draw of a posterior."""

import numpy as np

from pyestim.posterior.likelihood_at import LikelihoodAt, Values
from pyestim.prediction.delta_method import Prediction
from pyestim.support.arrays import Floats


def predicted_draws(
    likelihood: LikelihoodAt,
    values: Values,
    prediction: Prediction,
    experiment: int | None,
    random: np.random.Generator,
) -> Floats:
    """A fitted run has its own deviations in each draw, and a new one gets new ones."""
    quantity, effects = prediction.quantity, likelihood.joint.random
    decisions = values.decisions.copy()
    if len(effects):
        spread = np.sqrt(likelihood.joint.split(values.noise)[1])[:, None]
        drawn = (
            spread * random.standard_normal(spread.shape)
            if experiment is None
            else values.deviations[:, [experiment]]
        )
        in_runs = likelihood.in_runs(values._replace(deviations=drawn))
        decisions[:, effects.positions] = in_runs[:, 0]
    if quantity.is_linear:
        return quantity.at(decisions)[0]
    return quantity.compiled.at(decisions[:, quantity.positions], with_slopes=False)[0]


def measured_draws(
    likelihood: LikelihoodAt,
    values: Values,
    prediction: Prediction,
    predicted: Floats,
    random: np.random.Generator,
) -> Floats:
    """NaN for a target that is no measured output."""
    noise, new = likelihood.joint.noise, prediction.new
    if prediction.is_given:
        return predicted + new.sigma * random.standard_normal(predicted.shape)
    parameters = likelihood.joint.split(values.noise)[0]
    drawn = noise.drawn(parameters, new.like.clip(0), new.labels, predicted, random)
    return np.where(new.like < 0, np.nan, drawn)
