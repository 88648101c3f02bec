"""Predictions of any quantity of a model, with their variances."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyestim.arrays import Array
from pyestim.compiler.build import build_problem
from pyestim.compiler.problem import Group
from pyestim.compiler.recording import about_experiment
from pyestim.errors import ArgumentError, FitError, ModelError, listing
from pyestim.inference.covariance import covariance
from pyestim.inference.estimate import Estimate
from pyestim.interop.campaign import Campaign
from pyestim.model.labels import OUTPUTS, UNKNOWNS, unknown_elements
from pyestim.model.reading import LabeledModel, Reading, Unknown, element_name, read_labels
from pyestim.model.targets import find_targets
from pyestim.solve.equations import equations_of
from pyestim.solve.reduced import first_guess, output_rows, simulate_all
from pyestim.solve.tangent import Tangent
from pyestim.solve.task import Point


@dataclass(frozen=True)
class Predicted:
    """For each target: its value, its variance, and the σ of a measurement of it (or NaN)."""

    targets: list[Reading]
    values: Array
    variances: Array
    sigma: Array


@dataclass(frozen=True)
class Predictor:
    """`point` solves the user's models: at the estimates, or for a linearised fit at its start."""

    estimate: Estimate
    campaign: Campaign
    point: Point

    def in_fitted(self, experiment: int, what: Any, at: Sequence[Any] | None) -> Predicted:
        """Predict in one of the experiments of the fit."""
        problem, recording = self.campaign.problem, self.campaign.recordings[experiment]
        model, twins = self.campaign.copy_of_model(experiment, self.point)
        g, row = problem.locations[experiment]
        originals = [u.component for u in recording.labeled.unknowns]
        originals += self.campaign.free_variables(experiment)
        components = [twins.get(id(original), original) for original in originals]
        labeled = read_labels(model)
        if problem.weighted_by_objective:
            readings = [
                r._replace(expression=twins.get(id(r.expression), r.expression))
                for r in recording.readings
            ]
            labeled = replace(labeled, readings=[r for r in readings if r.family])
        inputs = problem.groups[g].inputs[row]
        return self._predict(recording.name, labeled, components, inputs, experiment, what, at)

    def in_new(
        self, name: str, labeled: LabeledModel, what: Any, at: Sequence[Any] | None
    ) -> Predicted:
        """Predict in another experiment. Its local parameters count as known."""
        problem = self.campaign.problem
        shared = {problem.names[i]: i for i in range(problem.n_parameters) if problem.owner[i] < 0}
        if strangers := [u.name for u in labeled.unknowns if not u.local and u.name not in shared]:
            raise ModelError(
                f"Experiment '{name}': the fit has no estimate of {listing(strangers)}. Fix it in "
                f"this model instead of labelling it; the fit's parameters are {listing(shared)}."
            )
        if labeled.unknowns:
            found = {u.name: u.component for u in labeled.unknowns if not u.local}
        else:
            found = {n: c for n in shared if (c := labeled.model.find_component(n)) is not None}
            list(unknown_elements(list(found.values())))  # refuses an immutable Param
        if shared and not found:
            raise ModelError(
                f"Experiment '{name}': the model has none of the fit's parameters, "
                f"{listing(shared)}. Give them the same names as in the fitted models."
            )
        own = [u for u in labeled.unknowns if u.local]
        inputs = np.array([shared[n] for n in found], dtype=np.intp)
        return self._predict(name, labeled, list(found.values()), inputs, None, what, at, own)

    @np.errstate(all="ignore")
    def _predict(
        self,
        name: str,
        labeled: LabeledModel,
        components: list[Any],
        inputs: Array,
        experiment: int | None,
        what: Any,
        at: Sequence[Any] | None,
        known: Sequence[Unknown] = (),
    ) -> Predicted:
        with about_experiment(name):
            if what is None and not labeled.readings:
                what = (
                    list(
                        dict.fromkeys(
                            r.family for e in self.campaign.recordings for r in e.readings
                        )
                    )
                    or None
                )
            targets = find_targets(what, labeled, at)
        if not targets:
            raise ArgumentError(
                "predict: there is nothing to predict. Give a quantity and some times."
            )
        unknowns = [
            Unknown(component, str(k), False, value, -math.inf, math.inf, "")
            for k, (component, value) in enumerate(
                zip(components, self.point.inputs[inputs], strict=True)
            )
        ]
        suffixes = {UNKNOWNS: [], OUTPUTS: [], **labeled.contents.suffixes}
        contents = replace(labeled.contents, suffixes=suffixes)
        asked = replace(labeled, contents=contents, unknowns=[*unknowns, *known], readings=targets)
        problem, _ = build_problem([(name, asked)])
        point, solved = simulate_all(problem, first_guess(problem, problem.start))
        if not solved:
            raise FitError(
                f"Experiment '{name}': the model could not be solved at the estimates, so nothing "
                "can be predicted. Initialise its variables nearer a solution, or refine its mesh."
            )
        group = problem.groups[0]
        if experiment is not None and not _same_states(group, point.states[0]):
            raise ModelError(
                f"Experiment '{name}': its model has been changed since the fit, so it no longer "
                "has the fitted solution. Build a new model in each get_labeled_model(), or fit "
                "again."
            )
        slopes = Tangent(group, point.columns(problem, 0), group.everyone, refine=True).slopes
        values, gradient = (
            slopes.rows[0, output_rows(group)],
            slopes.row_slopes[0, output_rows(group)],
        )
        unspecified = gradient[:, group.n_inputs - group.n_free :].any(axis=1)
        if unspecified.all():
            raise ModelError(
                f"Experiment '{name}': {element_name(targets[0].output, targets[0].place)} "
                "depends on variables that nothing determines: "
                f"{listing(problem.names[problem.n_parameters :])}. Fix them."
            )
        gradient = gradient[:, : len(inputs)]
        values = (
            values + gradient @ (self.estimate.solution.point.inputs - self.point.inputs)[inputs]
        )
        values[unspecified] = np.nan
        variances = np.where(unspecified, np.nan, self._variances(gradient, inputs, experiment))
        return Predicted(
            targets, values, variances, self._sigma(targets, values, labeled, experiment)
        )

    def _variances(self, gradient: Array, inputs: Array, experiment: int | None) -> Array:
        """gᵀVg, which is finite for a determined combination of undetermined parameters too."""
        estimate, information = self.estimate, self.estimate.information
        named = inputs < len(estimate.theta)
        own, free = gradient[:, named], gradient[:, ~named]
        variances, unbounded = np.zeros(len(gradient)), np.zeros(len(gradient), dtype=bool)
        if experiment in information.freedom:
            freedom = information.freedom[experiment]
            own = own + free @ freedom.follows
            variances += ((free @ freedom.spread) ** 2).sum(axis=1)
            unbounded |= (
                np.abs(free @ freedom.loose) > 1e-7 * (np.abs(free) @ np.abs(freedom.loose))
            ).any(axis=1)
        rows = inputs[named]
        if estimate.problem.has_objective:
            matrix = np.nan_to_num(covariance(estimate, "reduced_hessian")[0][np.ix_(rows, rows)])
            sure = estimate.scale.known and not information.freedom
            return ((own @ matrix) * own).sum(axis=1) if sure else variances + np.nan
        variances += ((own @ information.basis[rows]) ** 2).sum(axis=1)
        scaled = own * information.unit[rows]
        unbounded |= np.linalg.norm(
            scaled @ information.null[rows], axis=1
        ) > 1e-6 * np.linalg.norm(scaled, axis=1)
        return np.where(unbounded, np.inf, estimate.scale.variance * variances)

    def _sigma(
        self, targets: list[Reading], values: Array, labeled: LabeledModel, experiment: int | None
    ) -> Array:
        """The σ of a new measurement of each target that belongs to a measured output."""
        estimate, measurements = self.estimate, self.estimate.problem.measurements
        outputs = {
            reading.family.replace("[*]", ""): reading.output
            for recording in self.campaign.recordings
            for reading in recording.measured
        }
        fitted = estimate.task.weights.sigma
        if experiment is None:
            own = [
                (r.family.replace("[*]", ""), r.place, r.sigma)
                for r in labeled.readings
                if r.sigma > 0
            ]
        else:
            readings = self.campaign.recordings[experiment].measured
            pairs = zip(readings, fitted[measurements.experiment == experiment], strict=True)
            own = [(r.family.replace("[*]", ""), r.place, sigma) for r, sigma in pairs]
        families = np.array([target.family.replace("[*]", "") for target in targets])
        sigma = np.full(len(targets), np.nan)
        for family in set(families) & set(outputs):
            chosen, output = np.flatnonzero(families == family), outputs[family]
            modelled = estimate.request.noise._new_sigma(estimate.spread, output, values[chosen])
            if modelled is not None:
                sigma[chosen] = modelled
                continue
            # Labels give σ only where they are, unless they all agree.
            here = {place: value for f, place, value in own if f == family}
            levels = set(here.values()) or set(fitted[np.array(measurements.output) == output])
            usual = levels.pop() if len(levels) == 1 else np.nan
            sigma[chosen] = [here.get(targets[i].place, usual) for i in chosen]
        return np.where(np.isinf(sigma), np.nan, sigma) * math.sqrt(estimate.scale.variance)


def _same_states(group: Group, states: Array) -> bool:
    """Whether solving the loaded model left its own variables where they were."""
    moved = np.abs(states - group.guess) > 1e-4 * equations_of(group).typical(group.guess)
    lifted = group.system.lifted_columns
    moved[:, lifted[lifted < group.n_states]] = False
    return not (moved & (np.abs(states - group.guess) > 1e-9 * np.abs(states).max(initial=0))).any()
