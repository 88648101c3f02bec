"""Predictions of any quantity of a model, with their variances by the delta method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyestim.accuracy.refinement import Fitted
from pyestim.estimation.covariance import covariance
from pyestim.estimation.estimate import Estimate
from pyestim.frontend.reading import Reading
from pyestim.frontend.targets import find_targets
from pyestim.matrices import Bordered
from pyestim.prediction.new_runs import NewErrors, NewRunSpread, new_errors, new_run_spread
from pyestim.prediction.subjects import CompiledTargets, Subject, compile_targets, in_run
from pyestim.records import symmetric_band
from pyestim.support.arrays import Floats, Indices, Mask, distinct, ratio
from pyestim.support.errors import ArgumentError, about_experiment
from pyestim.support.tolerances import TAKES_PART

_UNSEEN = 1e-7  # the share of a gradient along a loose direction that round-off can explain
_NEGLIGIBLE = 1e-7  # of an output's largest value: an error that a mesh cannot resolve

Quantiles = Callable[[Floats], Floats]  # for each of some degrees of freedom


@dataclass(frozen=True, eq=False)
class Quantity:
    """Some targets as a function of the fit's decision variables. It holds no Pyomo object."""

    compiled: CompiledTargets
    positions: Indices
    origin: Floats  # the decision variables at which it was solved
    inputs: Floats  # the subject's values there
    by_mean: Floats  # and their slopes, which a random parameter's deviation scales
    drift: Floats  # of the targets with the parameters, as a fitted run's deviations follow those
    is_linear: bool

    def at(self, decisions: Floats, with_slopes: bool = False) -> tuple[Floats, Floats]:
        """For each row. The slopes are in the variables at `positions`, and leave out `drift`."""
        steps, compiled = decisions - self.origin, self.compiled
        moves = steps[:, self.positions] * self.by_mean
        if self.is_linear:
            values = compiled.values + moves @ compiled.gradient.T
            slopes = np.broadcast_to(compiled.gradient, (len(moves), *compiled.gradient.shape))
        else:
            values, slopes = compiled.at(self.inputs + moves, with_slopes)
        values = values + steps[:, : self.drift.shape[1]] @ self.drift.T
        return values, slopes * self.by_mean if with_slopes else slopes

    def inputs_at(self, decisions: Floats) -> Floats:
        """The subject's values, for each row."""
        return self.inputs + (decisions - self.origin)[:, self.positions] * self.by_mean


class Variances(NamedTuple):
    """For each target."""

    total: Floats
    dof: Floats
    between: Floats  # the part that comes from a run's own deviations
    along: Floats  # its gradient along the information's basis


@dataclass(frozen=True, eq=False)
class Prediction:
    """Some targets at the estimates."""

    subject: Subject
    targets: list[Reading]
    quantity: Quantity
    values: Floats
    variances: Variances
    new: NewErrors
    is_given: bool  # The user gave the σ of a new measurement.
    spread: NewRunSpread | None

    @property
    def is_negligible(self) -> Mask:
        """Where the error is too small to tell from round-off, or from the error of a mesh."""
        which = distinct(target.output for target in self.targets)[1]
        sizes = np.zeros(which.max() + 1)
        np.fmax.at(sizes, which, np.abs(self.values))
        return ~(np.sqrt(self.variances.total) > _NEGLIGIBLE * sizes[which])

    @np.errstate(all="ignore")
    def with_spread(self, sides: Floats, q: Floats) -> Floats:
        """Add a run's own deviations to each side of a band, given as (distance / q)²."""
        sides = sides + self.variances.between
        if self.spread is None:
            return sides
        bent = self.spread.bent(q * np.sqrt(sides), ratio(self.variances.between, sides).clip(0, 1))
        return np.where(sides > 0, (bent / q) ** 2, sides)

    @np.errstate(all="ignore")
    def frame(self, quantiles: Quantiles, ends: Floats | None = None) -> pd.DataFrame:
        """Other `ends` take the place of the linear ones. Further scatter adds to each side."""
        values, (total, dof, _, _), new = self.values, self.variances, self.new
        sides = np.array([total, total])
        if ends is not None:
            gaps = (ends - values) * [[-1], [1]] / quantiles(dof)
            sides = self.with_spread(np.sign(gaps) * gaps**2, quantiles(dof))
        columns = {"predicted": values}
        # A new measurement's own σ is as uncertain as the noise is, whatever a prior says.
        bands = (("", 0.0, dof), ("prediction_", new.sigma**2, np.minimum(dof, new.dof)))
        for band, noise, band_dof in bands:
            q, variances = quantiles(band_dof), sides + noise
            found = symmetric_band(values, variances, q)
            for row, mine in new.by_output() if band and not self.is_given else ():
                found[:, mine] = new.noise.band(row)(values[mine], variances[:, mine], q[mine])
            lower, upper = found
            columns[band + "stderr"] = np.sqrt(total + noise)
            columns |= {band + "lower": lower, band + "upper": upper}
        return prediction_frame(self.subject.name, self.targets, columns)


@np.errstate(all="ignore")
def predict(
    fitted: Fitted, subject: Subject, what: Any, at: Sequence[Any] | None, sigma: Any = None
) -> Prediction:
    """Values and variances, with the σ of a new measurement where that is known."""
    name, labeled = subject.name, subject.labeled
    if what is None and not labeled.readings:
        what = distinct(r.family for e in fitted.campaign.recordings for r in e.readings)[0] or None
    with about_experiment(name):
        targets = find_targets(what, labeled, at)
    if not targets:
        raise ArgumentError("predict: there is nothing to predict. Give a quantity and some times.")
    return predict_targets(fitted, subject, targets, sigma)


@np.errstate(all="ignore")
def predict_targets(
    fitted: Fitted, subject: Subject, targets: list[Reading], sigma: Any
) -> Prediction:
    estimate = fitted.estimate
    origin, positions = estimate.solved_point.decisions, subject.positions
    about, by_mean, by_deviation = in_run(estimate, subject, origin[positions])
    compiled = compile_targets(subject, targets, about)
    gradient = compiled.gradient
    values = compiled.values + gradient @ (estimate.solution.point.decisions - origin)[positions]
    variances, drift = _variances(estimate, gradient * by_mean, gradient @ by_deviation, subject)
    variances.total[np.isnan(values)] = np.nan
    new = new_errors(fitted, subject, about, targets, values)
    if sigma is not None:
        try:
            new = new._replace(sigma=np.broadcast_to(np.asarray(sigma, dtype=float), values.shape))
        except (TypeError, ValueError):
            new = new._replace(sigma=-np.ones(1))
        if not (new.sigma >= 0).all():
            raise ArgumentError("predict: sigma must be a positive number, or one for each row.")
    is_linear = estimate.model.linearized_at is not None
    quantity = Quantity(compiled, positions, origin, about, by_mean, drift, is_linear)
    is_new = subject.experiment is None and not is_linear
    spread = new_run_spread(estimate, compiled, about, by_deviation) if is_new else None
    return Prediction(subject, targets, quantity, values, variances, new, sigma is not None, spread)


def prediction_frame(name: str, targets: list[Reading], columns: dict[str, Floats]) -> pd.DataFrame:
    places = {"output": [t.output for t in targets], "index": [t.place for t in targets]}
    units = [target.unit for target in targets]
    of_units = {"unit": units} if any(units) else {}
    return pd.DataFrame({"experiment": name, **places, **columns, **of_units})


def _variances(
    estimate: Estimate, gradient: Floats, by_deviation: Floats, subject: Subject
) -> tuple[Variances, Floats]:
    """gᵀVg, which a determined combination of any parameters has; and the `drift`."""
    information, positions, experiment = estimate.information, subject.positions, subject.experiment
    added, drift = np.zeros(len(gradient)), np.empty((len(gradient), 0))
    named = positions < len(estimate.theta)
    by_named, free = gradient[:, named], gradient[:, ~named]
    variances, unbounded = np.zeros(len(gradient)), np.zeros(len(gradient), dtype=bool)
    if experiment in information.freedom:
        freedom = information.freedom[experiment]
        by_named = by_named + free @ freedom.follows
        variances += ((free @ freedom.basis) ** 2).sum(axis=1)
        least = _UNSEEN * (np.abs(free) @ np.abs(freedom.loose))
        unbounded |= (np.abs(free @ freedom.loose) > least).any(axis=1)
    rows = positions[named]
    along = by_named @ information.basis.rows(rows).dense
    if estimate.random_names:
        assert estimate.restricted is not None
        finite = np.nan_to_num(by_deviation)
        follows, added, slopes = estimate.restricted.between(finite, experiment)
        along, variances = along + follows, variances + added
        inverse = np.linalg.pinv(information.basis.dense / information.unit[:, None])
        drift = follows @ inverse / information.unit
        inflation, dof = estimate.restricted.of(Bordered.whole(np.nan_to_num(along)), added, slopes)
    else:
        inflation, dof = estimate.allowance(Bordered.whole(np.nan_to_num(along)))
    if estimate.model.has_cost:
        matrix = np.nan_to_num(covariance(estimate, "reduced_hessian")[0].among(rows))
        sure = estimate.scale.known and not information.freedom
        total = ((by_named @ matrix) * by_named).sum(axis=1) if sure else variances + np.nan
        return Variances(total, dof, added, along), drift
    variances += inflation * (along**2).sum(axis=1)
    scaled = by_named * information.unit[rows]
    in_null = np.linalg.norm(scaled @ information.null.rows(rows).dense, axis=1)
    unbounded |= in_null > TAKES_PART * np.linalg.norm(scaled, axis=1)
    total = np.where(unbounded, np.inf, estimate.scale.variance * variances)
    return Variances(total, dof, added, along), drift
