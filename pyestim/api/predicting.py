"""Finds the model that a prediction is made in, and gives its band by each method."""

import pickle
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyestim.api.experiments import labeled_models, named_experiments
from pyestim.estimation.estimate import Estimate
from pyestim.estimation.refits import batch_size
from pyestim.frontend.targets import as_times
from pyestim.meshing.campaign import MeshedCampaign
from pyestim.meshing.fingerprint import fingerprint
from pyestim.meshing.sources import continuous_sets
from pyestim.prediction.delta_method import Prediction, Quantiles, predict
from pyestim.prediction.linearity import nonlinear_rows
from pyestim.prediction.profile import profile_ends
from pyestim.prediction.subjects import Subject, fitted_subject, new_subject
from pyestim.records import (
    FAILED,
    FOUND,
    OK,
    UNDETERMINED,
    Snapshot,
    check_level,
    element_name,
    find_experiment,
)
from pyestim.results.profile import side_status
from pyestim.results.resamples import Bootstrap
from pyestim.results.tables import with_doubts
from pyestim.support.arrays import Floats
from pyestim.support.errors import ArgumentError, listing, warn
from pyestim.support.memory import Memory
from pyestim.support.runner import Execution, chunks
from pyestim.support.threads import numerical_work

BREAKS_LIMIT = "breaks a constraint"
MANY_UNSOLVED = 0.01  # a share of the draws


@dataclass(frozen=True, eq=False)
class Predictor:
    """Predicts from one fit, and keeps the models that it has compiled for that."""

    snapshot: Snapshot
    estimate: Estimate
    campaign: MeshedCampaign
    _subjects: Memory = field(default_factory=Memory)

    def subject(self, experiment: Any) -> Subject:
        estimate, campaign, names = self.estimate, self.campaign, self.snapshot.experiments
        experiment = names[0] if experiment is None else experiment
        if isinstance(experiment, str | int | np.integer):
            position = find_experiment(experiment, names, "predict")
            return self._subjects.recall(
                position, partial(fitted_subject, estimate, campaign, position)
            )
        named = named_experiments({getattr(experiment, "name", None) or "new": experiment})
        name, labeled = next(labeled_models(named))
        make = partial(new_subject, estimate, name, labeled, campaign.mode)
        # The model is built each time, since the experiment may have been changed.
        if (equations := fingerprint(name, labeled)) is None:
            return make()
        key: Any = (equations, type(experiment), _attributes(experiment))
        known = self._subjects.recall(key, make)
        # Without a mesh it is the user's own model and no copy, so the present one is used.
        return known if continuous_sets(labeled) else replace(make(), compiled=known.compiled)

    def prediction(self, what: Any, subject: Subject, at: Any, sigma: Any) -> Prediction:
        if hasattr(type(what), "get_labeled_model"):
            raise ArgumentError("predict: give a new experiment by keyword, as experiment=...")
        found = predict(self.estimate, self.campaign, subject, what, as_times(at), sigma)
        if broken := found.quantity.compiled.broken:
            warn(f"At the estimates, the prediction breaks {broken}. Check that run's inputs.")
        return found

    def quantiles(self, level: float, distribution: str | None = None) -> Quantiles:
        check_level(level)
        # Under joint noise each band has its own degrees of freedom, even if σ is known.
        scale = replace(
            self.snapshot.scale, known=self.snapshot.scale.known and not self.snapshot.is_joint
        )
        return partial(scale.under(distribution).quantiles, level)

    def with_status(self, frame: pd.DataFrame, prediction: Prediction, status: Any) -> pd.DataFrame:
        frame.insert(len(frame.columns) - ("unit" in frame), "status", status)
        frame = with_doubts(frame, self.snapshot)
        if prediction.quantity.compiled.broken:
            frame["status"] = [
                BREAKS_LIMIT if s in (OK, FOUND) else f"{s}; {BREAKS_LIMIT}"
                for s in frame["status"]
            ]
        return frame

    @numerical_work()
    def linear(self, prediction: Prediction, quantiles: Quantiles) -> pd.DataFrame:
        status, total = (
            np.full(len(prediction.values), OK, dtype=object),
            prediction.variances.total,
        )
        status[nonlinear_rows(self.estimate, prediction)] = "nonlinear"
        status[:] = status if self.snapshot.has_noise_level else "perfect fit"
        status[np.isnan(total)], status[np.isinf(total)] = "no error", UNDETERMINED
        return self.with_status(prediction.frame(quantiles), prediction, status)

    @numerical_work()
    def profiled(
        self, prediction: Prediction, level: float, distribution: str | None, execution: Execution
    ) -> pd.DataFrame:
        quantiles, (total, dof, between, _) = (
            self.quantiles(level, distribution),
            prediction.variances,
        )
        curves = profile_ends(
            self.estimate, self.campaign, prediction, level, distribution, execution
        )
        ends = prediction.values + quantiles(dof) * np.sqrt(np.abs(total - between)) * [[-1], [1]]
        status = np.where(
            np.isinf(total), UNDETERMINED, np.where(np.isnan(total), "no error", FOUND)
        ).astype(object)
        for row, curve in curves.items():
            ends[:, row], status[row] = curve.ends, side_status(curve.statuses)
        if failed := [
            prediction.targets[row] for row, curve in curves.items() if FAILED in curve.statuses
        ]:
            names = listing((element_name(target.output, target.place) for target in failed), 4)
            warn(
                f"The profile interval of {names} lacks an end, because the refits failed or lost "
                "their way that far out. Bound the parameters to where "
                "the model holds."
            )
        return self.with_status(prediction.frame(quantiles, ends), prediction, status)

    def in_batches(self, count: int) -> list[range]:
        return chunks(count, 4 * batch_size(self.estimate))

    @numerical_work()
    def from_refits(
        self, refits: Bootstrap, what: Any, experiment: Any, level: float, at: Any, sigma: Any
    ) -> pd.DataFrame:
        quantiles, estimate = self.quantiles(level), self.estimate
        prediction = self.prediction(what, self.subject(experiment), at, sigma)
        quantity, theta = prediction.quantity, refits.theta.to_numpy()
        if quantity.compiled.gradient[:, quantity.positions >= theta.shape[1]].any():
            raise ArgumentError(
                f"Experiment '{prediction.name}' has free variables or is unstable, and a "
                "bootstrap keeps only the parameters. Use fit.predict(..., method='profile')."
            )
        needed = quantity.positions[quantity.positions < theta.shape[1]]
        decisions = np.tile(estimate.solution.point.decisions, (len(theta), 1))
        decisions[:, : theta.shape[1]] = np.where(np.isnan(theta), estimate.theta, theta)
        if not len(decisions := decisions[~np.isnan(theta[:, needed]).any(axis=1)]):
            raise ArgumentError("No refit of this bootstrap has the parameters of that experiment.")
        draws = np.vstack(
            [quantity.at(decisions[part])[0] for part in self.in_batches(len(decisions))]
        )
        ends, status = refits._percentiles(
            draws, prediction.values, needed, prediction.variances.dof, level
        )
        status[np.isnan(draws).mean(axis=0) > MANY_UNSOLVED] = "many refits unsolved"
        is_endless = np.isinf(prediction.variances.total)
        ends[:, is_endless], status[is_endless] = [[-np.inf], [np.inf]], UNDETERMINED
        scatter: Floats = pd.DataFrame(draws).var().to_numpy() + prediction.variances.between
        variances = prediction.variances._replace(total=np.where(is_endless, np.inf, scatter))
        return self.with_status(
            replace(prediction, variances=variances).frame(quantiles, ends), prediction, status
        )


def _attributes(experiment: Any) -> Any:
    """Its own data as bytes; or, if that cannot be had, something that equals nothing else."""
    attributes = {
        k: v for k, v in getattr(experiment, "__dict__", {}).items() if not hasattr(v, "ctype")
    }
    try:
        return pickle.dumps(
            {key: id(value) if callable(value) else value for key, value in attributes.items()}
        )
    except (pickle.PicklingError, TypeError, AttributeError):
        return object()
