"""Predictions, and new measurements of them, for each draw of a posterior."""

import numpy as np

from pyestim.posterior.likelihood_at import LikelihoodAt, Values
from pyestim.prediction.delta_method import Prediction
from pyestim.support.arrays import Floats


def predictive_draws(
    likelihood: LikelihoodAt, values: Values, prediction: Prediction, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """The predictions; and measurements, which are NaN for a target that is no measured output."""
    quantity, new, joint = prediction.quantity, prediction.new, likelihood.joint
    decisions, (parameters, variances) = values.decisions.copy(), joint.split(values.noise)
    if len(joint.random):  # A fitted run has its own deviations in each draw, and a new one draws.
        if (experiment := prediction.subject.experiment) is None:
            spread = np.sqrt(variances)[:, None]
            deviations = spread * random.standard_normal(spread.shape)
        else:
            deviations = values.deviations[:, [experiment]]
        in_runs = likelihood.in_runs(values._replace(deviations=deviations))
        decisions[:, joint.random.positions] = in_runs[:, 0]
    if quantity.is_linear:
        predicted = quantity.at(decisions)[0]
    else:
        predicted = quantity.compiled.at(decisions[:, quantity.positions], with_slopes=False)[0]
    if prediction.is_given:
        return predicted, predicted + new.sigma * random.standard_normal(predicted.shape)
    measured = joint.noise.drawn(parameters, new.like.clip(0), new.labels, predicted, random)
    return predicted, np.where(new.like < 0, np.nan, measured)
