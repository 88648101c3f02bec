"""Finds the model that a prediction is made in, and gives its band by each method."""

import pickle
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyestim.accuracy.driver import Verdict, extremes, on_adequate_mesh
from pyestim.accuracy.refinement import Fitted
from pyestim.api.experiments import labeled_models, named_experiments
from pyestim.estimation.estimate import Estimate
from pyestim.estimation.refits import batch_size
from pyestim.frontend.targets import as_times
from pyestim.meshing.fingerprint import fingerprint
from pyestim.meshing.sources import continuous_sets
from pyestim.prediction.delta_method import Prediction, Quantiles, predict
from pyestim.prediction.meshes import Band, band_supports, on_other_mesh
from pyestim.prediction.profile import profile_ends
from pyestim.prediction.pull import nonlinear_rows
from pyestim.prediction.subjects import Subject, fitted_subject, new_subject
from pyestim.records import Snapshot, check_level, element_name, find_experiment
from pyestim.records.findings import FAILED, FOUND, OK, UNDETERMINED
from pyestim.results.profile import side_status
from pyestim.results.resamples import Bootstrap
from pyestim.results.tables import OFF_MESH, remarked, with_doubts
from pyestim.support.arrays import Floats
from pyestim.support.errors import ArgumentError, listing, warn
from pyestim.support.memory import Memory
from pyestim.support.runner import Execution, chunks
from pyestim.support.threads import numerical_work

BREAKS_LIMIT = "breaks a constraint"
MANY_UNSOLVED = 0.01  # a share of the draws
_MOST_CHECKED = 64  # of them, besides the extreme ones


@dataclass(frozen=True, eq=False)
class Predictor:
    """Predicts from one fit, and keeps the models that it has compiled for that."""

    snapshot: Snapshot
    fitted: Fitted
    _subjects: Memory = field(default_factory=Memory)

    @property
    def estimate(self) -> Estimate:
        return self.fitted.estimate

    def subject(self, experiment: Any) -> Subject:
        estimate, campaign, names = self.estimate, self.fitted.campaign, self.snapshot.experiments
        experiment = names[0] if experiment is None else experiment
        if isinstance(experiment, str | int | np.integer):
            position = find_experiment(experiment, names, "predict")
            return self._subjects.recall(position, partial(fitted_subject, self.fitted, position))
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
        found = predict(self.fitted, subject, what, as_times(at), sigma)
        if broken := found.quantity.compiled.broken:
            warn(f"At the estimates, the prediction breaks {broken}. Check that run's inputs.")
        return found

    def quantiles(self, level: float, distribution: str | None = None) -> Quantiles:
        check_level(level)
        return partial(self.estimate.noise.scale_of_bands.under(distribution).quantiles, level)

    def accurate(
        self, prediction: Prediction, decisions: Floats | None = None
    ) -> tuple[Prediction, list[Verdict]]:
        """On a mesh that suits it: at the estimates, and at any draws of them."""
        fitted, inputs = self.fitted, np.empty((0, len(prediction.quantity.inputs)))
        if decisions is not None:
            inputs = prediction.quantity.inputs_at(decisions[extremes(decisions, _MOST_CHECKED)])
        return on_adequate_mesh(
            prediction,
            lambda each: band_supports(fitted, Band(each, inputs, is_random=decisions is not None)),
            lambda each, finer: on_other_mesh(fitted, each, finer[0]),
        )

    def with_status(
        self, frame: pd.DataFrame, prediction: Prediction, status: Any, verdicts: list[Verdict]
    ) -> pd.DataFrame:
        off = np.zeros(len(frame), dtype=bool)
        for verdict in verdicts:
            off |= verdict.off.any(axis=0)
            if prediction.subject.experiment is None:
                verdict.warn_of_unchecked()
        if off.any():
            worst = max(verdicts, key=lambda verdict: verdict.errors[verdict.off].max(initial=0.0))
            names = _names(prediction, np.flatnonzero(off))
            worst.warn(f"the prediction of {names}", unless=self.fitted.has_warned)
        status = remarked(status, OFF_MESH, off)
        frame.insert(len(frame.columns) - ("unit" in frame), "status", status)
        frame = with_doubts(frame, self.snapshot)
        if prediction.quantity.compiled.broken:
            frame["status"] = remarked(frame["status"], BREAKS_LIMIT)
        return frame

    @numerical_work()
    def linear(self, prediction: Prediction, quantiles: Quantiles) -> pd.DataFrame:
        prediction, verdicts = self.accurate(prediction)
        status = np.full(len(prediction.values), OK, dtype=object)
        total = prediction.variances.total
        status[nonlinear_rows(self.estimate, prediction)] = "nonlinear"
        status[:] = status if self.snapshot.has_noise_level else "perfect fit"
        status[np.isnan(total)], status[np.isinf(total)] = "no error", UNDETERMINED
        return self.with_status(prediction.frame(quantiles), prediction, status, verdicts)

    @numerical_work()
    def profiled(
        self, prediction: Prediction, level: float, distribution: str | None, execution: Execution
    ) -> pd.DataFrame:
        traced = profile_ends(self.fitted, prediction, level, distribution, execution)
        prediction, curves, verdicts = traced
        quantiles = self.quantiles(level, distribution)
        (total, dof, between, _) = prediction.variances
        ends = prediction.values + quantiles(dof) * np.sqrt(np.abs(total - between)) * [[-1], [1]]
        status = np.where(np.isnan(total), "no error", FOUND).astype(object)
        status[np.isinf(total)] = UNDETERMINED
        for curve in curves:
            row = curve.parameter
            ends[:, row], status[row] = curve.ends, side_status(curve.statuses)
        if failed := [curve.parameter for curve in curves if FAILED in curve.statuses]:
            warn(
                f"The profile interval of {_names(prediction, failed)} lacks an end, because the "
                "refits failed or lost their way that far out. Bound the parameters to where the "
                "model holds."
            )
        return self.with_status(prediction.frame(quantiles, ends), prediction, status, verdicts)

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
                f"Experiment '{prediction.subject.name}' has free variables or is unstable, and a "
                "bootstrap keeps only the parameters. Use fit.predict(..., method='profile')."
            )
        needed = quantity.positions[quantity.positions < theta.shape[1]]
        decisions = np.tile(estimate.solution.point.decisions, (len(theta), 1))
        decisions[:, : theta.shape[1]] = np.where(np.isnan(theta), estimate.theta, theta)
        if not len(decisions := decisions[~np.isnan(theta[:, needed]).any(axis=1)]):
            raise ArgumentError("No refit of this bootstrap has the parameters of that experiment.")
        prediction, verdicts = self.accurate(prediction, decisions)
        parts = self.in_batches(len(decisions))
        draws = np.vstack([prediction.quantity.at(decisions[part])[0] for part in parts])
        dof = prediction.variances.dof
        ends, status = refits._percentiles(draws, prediction.values, needed, dof, level)
        status[np.isnan(draws).mean(axis=0) > MANY_UNSOLVED] = "many refits unsolved"
        is_endless = np.isinf(prediction.variances.total)
        ends[:, is_endless], status[is_endless] = [[-np.inf], [np.inf]], UNDETERMINED
        scatter: Floats = pd.DataFrame(draws).var().to_numpy() + prediction.variances.between
        variances = prediction.variances._replace(total=np.where(is_endless, np.inf, scatter))
        frame = replace(prediction, variances=variances).frame(quantiles, ends)
        return self.with_status(frame, prediction, status, verdicts)


def _names(prediction: Prediction, rows: Iterable[int]) -> str:
    targets = (prediction.targets[row] for row in rows)
    return listing((element_name(target.output, target.place) for target in targets), 4)


def _attributes(experiment: Any) -> Any:
    """Its own data as bytes; or, if that cannot be had, something that equals nothing else."""
    every = getattr(experiment, "__dict__", {})
    attributes = {name: value for name, value in every.items() if not hasattr(value, "ctype")}
    try:
        return pickle.dumps({k: id(v) if callable(v) else v for k, v in attributes.items()})
    except (pickle.PicklingError, TypeError, AttributeError):
        return object()
