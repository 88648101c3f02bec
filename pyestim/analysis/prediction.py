"""Predictions of any quantity of a model, with their variances."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyestim.analysis.covariance import covariance
from pyestim.analysis.estimate import Estimate
from pyestim.analysis.information import TAKES_PART
from pyestim.analysis.new_errors import new_errors
from pyestim.analysis.subjects import Subject, evaluate, in_run
from pyestim.arrays import Floats, Indices, distinct
from pyestim.errors import ArgumentError, about_experiment
from pyestim.frontend.campaign import Campaign
from pyestim.frontend.reading import Reading
from pyestim.frontend.targets import find_targets

_UNSEEN = 1e-7  # the share of a gradient along a loose direction that round-off can explain


@np.errstate(all="ignore")
def predict(
    estimate: Estimate,
    campaign: Campaign,
    subject: Subject,
    what: Any,
    at: Sequence[Any] | None,
    quantiles: Callable[[Floats], Floats],
    sigma: Any = None,
) -> pd.DataFrame:
    """Values with confidence bands by the delta method, and prediction bands where σ is known."""
    name, labeled, positions = subject.name, subject.labeled, subject.positions
    if what is None and not labeled.readings:
        what = distinct(r.family for e in campaign.recordings for r in e.readings)[0] or None
    with about_experiment(name):
        targets = find_targets(what, labeled, at)
    if not targets:
        raise ArgumentError("predict: there is nothing to predict. Give a quantity and some times.")
    about = estimate.solved_point.decisions[positions]
    step = estimate.solution.point.decisions[positions] - about
    about, by_mean, by_deviation = in_run(estimate, subject, about)
    values, gradient = evaluate(subject, targets, about)
    values += gradient @ step
    gradients = (gradient * by_mean, gradient @ by_deviation)
    variances, dof = _variances(estimate, *gradients, positions, subject.experiment)
    variances[np.isnan(values)] = np.nan
    new = new_errors(
        estimate,
        campaign,
        subject.labeled,
        subject.experiment,
        targets,
        values,
        partial(_values, subject, about),
    )
    noise = new.sigma if sigma is None else sigma
    try:
        noise = np.broadcast_to(np.asarray(noise, dtype=float), values.shape)
    except (TypeError, ValueError):
        noise = -np.ones(1)
    if sigma is not None and not (noise >= 0).all():
        raise ArgumentError("predict: sigma must be a positive number, or one for each row.")
    columns = {"predicted": values}
    # A new measurement's own σ is as uncertain as the noise is, whatever a prior says.
    bands = (
        ("", variances, dof),
        ("prediction_", variances + noise**2, np.minimum(dof, new.dof)),
    )
    for band, variance, own_dof in bands:
        error, q = np.sqrt(variance), quantiles(own_dof)
        ends = {"stderr": error, "lower": values - q * error, "upper": values + q * error}
        if band and sigma is None and new.in_logs.any():
            factor = np.exp(q * error / values)
            for key, end in (("lower", values / factor), ("upper", values * factor)):
                ends[key] = np.where(new.in_logs & (values > 0), end, ends[key])
        columns |= {band + key: column for key, column in ends.items()}
    return prediction_frame(name, targets, columns)


def _values(subject: Subject, about: Floats, targets: list[Reading]) -> Floats:
    return evaluate(subject, targets, about)[0]


def prediction_frame(name: str, targets: list[Reading], columns: dict[str, Floats]) -> pd.DataFrame:
    places = {"output": [t.output for t in targets], "index": [t.place for t in targets]}
    units = [target.unit for target in targets]
    return pd.DataFrame(
        {"experiment": name, **places, **columns} | ({"unit": units} if any(units) else {})
    )


def _variances(
    estimate: Estimate,
    gradient: Floats,
    by_deviation: Floats,
    positions: Indices,
    experiment: int | None,
) -> tuple[Floats, Floats]:
    """gᵀVg and its degrees of freedom. A determined combination of any parameters has one."""
    information = estimate.information
    named = positions < len(estimate.theta)
    own, free = gradient[:, named], gradient[:, ~named]
    variances, unbounded = np.zeros(len(gradient)), np.zeros(len(gradient), dtype=bool)
    if experiment in information.freedom:
        freedom = information.freedom[experiment]
        own = own + free @ freedom.follows
        variances += ((free @ freedom.basis) ** 2).sum(axis=1)
        unbounded |= (
            np.abs(free @ freedom.loose) > _UNSEEN * (np.abs(free) @ np.abs(freedom.loose))
        ).any(axis=1)
    rows = positions[named]
    along = own @ information.basis[rows]
    if estimate.restricted is not None and by_deviation.shape[1]:
        follows, added, slopes = estimate.restricted.between(
            np.nan_to_num(by_deviation), experiment
        )
        along, variances = along + follows, variances + added
        inflation, dof = estimate.restricted.of(np.nan_to_num(along), added, slopes)
    else:
        inflation, dof = estimate.allowance(np.nan_to_num(along))
    if estimate.model.has_cost:
        matrix = np.nan_to_num(covariance(estimate, "reduced_hessian")[0][np.ix_(rows, rows)])
        sure = estimate.scale.known and not information.freedom
        return ((own @ matrix) * own).sum(axis=1) if sure else variances + np.nan, dof
    variances += inflation * (along**2).sum(axis=1)
    scaled = own * information.unit[rows]
    unbounded |= np.linalg.norm(
        scaled @ information.null[rows], axis=1
    ) > TAKES_PART * np.linalg.norm(scaled, axis=1)
    return np.where(unbounded, np.inf, estimate.scale.variance * variances), dof
