"""What a prediction rests on: its own value on the mesh of its model, at some parameters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyestim.accuracy.driver import Support
from pyestim.accuracy.refinement import Fitted
from pyestim.accuracy.supports import FINE_DRAW, mismatch
from pyestim.frontend.targets import carried_over
from pyestim.meshing.adaptation import Solved
from pyestim.meshing.axes import NoMeshError
from pyestim.model.model import Point
from pyestim.prediction.delta_method import Prediction, predict_targets
from pyestim.support.arrays import Floats, Indices, Mask, distinct

# A quantity is judged by its standard error, but that is taken to be at least a share of its size:
# a larger one where other rows of its output are that uncertain, and else one near round-off.
_VISIBLE, _RESOLVABLE = 1e-2, 3e-5
_BAND = 2.0  # standard errors from a prediction to the end of its band
_SAMPLED_DRAWS = 12


class Band(NamedTuple):
    """A prediction, and the values of its subject's variables at which its band was found."""

    prediction: Prediction
    inputs: Floats
    rows: Indices | None = None  # the target that each is for, unless all are for every target
    ends: Floats | None = None  # for each, if there are `rows`
    is_random: bool = False


def on_other_mesh(fitted: Fitted, prediction: Prediction, other: Solved) -> Prediction | None:
    """None unless every target has a place there."""
    if other is prediction.subject.origin:
        return prediction
    moved, is_kept = _partly_on(fitted, prediction, other)
    return moved if is_kept.all() else None


def _partly_on(
    fitted: Fitted, prediction: Prediction, other: Solved
) -> tuple[Prediction | None, Mask]:
    old, new = prediction.subject, prediction.subject.on(other)
    targets = carried_over(prediction.targets, old.labeled, new.labeled)
    is_kept, kept = np.array([t is not None for t in targets]), list(filter(None, targets))
    if not kept:
        return None, is_kept
    sigma = prediction.new.sigma[is_kept] if prediction.is_given else None
    return predict_targets(fitted, new, kept, sigma), is_kept


def band_supports(fitted: Fitted, band: Band) -> list[Support]:
    """None if its model has no mesh. The errors have a column for each target."""
    prediction, subject = band.prediction, band.prediction.subject
    if subject.origin is None:
        return []
    about, spread = prediction.quantity.inputs[None], prediction.spread
    inputs = np.vstack([about, band.inputs, *([] if spread is None else [spread.far_inputs()])])
    decisions = np.tile(subject.origin.point.decisions, (len(inputs), 1))
    decisions[:, subject.columns] = inputs
    stderr, floor = np.sqrt(prediction.variances.total), _floors(prediction)
    units = np.tile(np.fmax(np.nan_to_num(stderr, posinf=0.0), floor), (len(inputs), 1))
    if band.rows is not None and band.ends is not None:
        reach = np.abs(band.ends - prediction.values[band.rows]) / _BAND
        units[1 : 1 + len(reach)] = np.inf
        units[1 + np.arange(len(reach)), band.rows] = np.fmax(reach, floor[band.rows])

    def errors(other: Solved, chosen: Indices) -> Floats:
        moved, is_kept = _partly_on(fitted, prediction, other)
        found = np.zeros((len(chosen), len(is_kept)))
        if moved is None:
            raise NoMeshError("the places that are predicted are no points of a finer one")
        here, there = (_values(each, inputs[chosen]) for each in (prediction, moved))
        change = np.abs(there - here[:, is_kept])
        if chosen[0] == 0:  # A band is wider or narrower by what its error changes.
            wider = np.sqrt(moved.variances.total) - stderr[is_kept]
            widening = np.nan_to_num(wider, posinf=0, neginf=0)
            change[0] = np.maximum(change[0], _BAND * np.abs(widening))
        unit = units[chosen][:, is_kept]
        relative = np.where(change == 0, 0.0, change / unit)
        found[:, is_kept] = mismatch(relative, here[:, is_kept], there)
        # Their neighbours speak for them.
        found[:, ~is_kept] = found.max(axis=1, keepdims=True)
        return np.where(np.isinf(units[chosen]), 0.0, found)

    points = [Point(row, ()) for row in decisions]
    support = Support(subject.origin, points, errors, sampled=len(inputs))
    of_draws = replace(support, fine=FINE_DRAW, sampled=_SAMPLED_DRAWS)
    return [of_draws if band.is_random else support]


def _values(prediction: Prediction, inputs: Floats) -> Floats:
    return prediction.quantity.compiled.at(inputs, with_slopes=False)[0]


def _floors(prediction: Prediction) -> Floats:
    which = distinct(target.output for target in prediction.targets)[1]
    largest, sizes = np.zeros(which.max() + 1), prediction.quantity.compiled.sizes
    np.maximum.at(largest, which, np.nan_to_num(np.sqrt(prediction.variances.total), nan=np.inf))
    return np.clip(largest[which], _RESOLVABLE * sizes, _VISIBLE * sizes)
