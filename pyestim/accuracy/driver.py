"""Puts any answer on a mesh that is fine enough for it, or says where it is not on one.

An analysis gives the `Support` of its answer: the points that it rests on, and a measure of what
another mesh changes there. Meshes of pyestim's are halved to compare; where that matters they are
refined, and the analysis is repeated. A mesh of the user's is compared with one of pyestim's, and
its answer is kept, with a `Verdict` that says which parts of it are off.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from pyestim.accuracy.mesh_difference import COARSE_SHIFT, FINE_SHIFT
from pyestim.estimation.information import SingularModelError
from pyestim.meshing.adaptation import (
    MOST_EQUATIONS,
    MeshLimitError,
    Solved,
    divided,
    halved_grids,
    resolve,
    solve_on,
    solve_or_halve,
)
from pyestim.meshing.axes import NoMeshError
from pyestim.meshing.campaign import Grid, MeshedCampaign
from pyestim.meshing.defects import cuts_for_defects
from pyestim.meshing.sources import in_words
from pyestim.model.model import Point
from pyestim.records import MESH_ERROR, Diagnostic
from pyestim.support.arrays import Floats, Indices, Mask, ratio
from pyestim.support.errors import ModelError, warn

Answer = TypeVar("Answer")

USERS_MESH_REMEDY = "Fit with mesh='refine', or leave the model undiscretised."
_LIMIT_REMEDY = "Bound the parameters to where the solution neither blows up nor jumps."
MOST_REPEATS = 6
_REPEATS_AFTER_FAILURE, _MOST_FAILURES = 2, 3  # Most failures are the model's, and not the mesh's.
_MOST_REFINED, _ROUNDS = 16, 6  # points that one repeat refines for, and the rounds for each
_ACCURATE, _PLAUSIBLE = 1e-4, 3e-3  # errors of the states, as shares of their ranges
_LEFT_OVER = 3.0  # times `fine`: an error that is marked if refining has to stop
_MOST_GROWTH, _ALWAYS_AFFORDABLE = 16, 10_000  # of a mesh; and a number of equations
_SUSPECT, _WIDER = 0.3, 4  # a share of the limit, from which the sample is that many times larger
_MOST_AXES, _FARTHEST = 6, 4  # variables whose ends count as extreme, and further such points


@dataclass(frozen=True, eq=False)
class Support:
    """What an answer rests on, on the meshes of one campaign.

    Attributes:
        origin: Those meshes, solved at the estimates.
        points: Where the answer needs the model to be right. They may lack their states.
        errors: Given the origin on other meshes and the positions of some points, how far the
            answer moves. It has a row for each point, and as many columns as the analysis likes.
        fine: The error up to which a mesh of pyestim's is left as it is.
        coarse: The error from which a mesh of the user's is blamed.
        failures: Decision variables at which the analysis failed, perhaps because of the mesh.
        sampled: How many points are always checked, besides the extreme ones.
        repeats: How often the analysis may be repeated.
    """

    origin: Solved
    points: Sequence[Point]
    errors: Callable[[Solved, Indices], Floats]
    fine: Any = FINE_SHIFT
    coarse: Any = COARSE_SHIFT
    failures: Sequence[Floats] = ()
    sampled: int = 32
    repeats: int = MOST_REPEATS
    is_unstable: Callable[[Point], bool] = lambda point: False
    state_tolerance: float = _ACCURATE


@dataclass(frozen=True, eq=False)
class Verdict:
    """The `errors` that are left at the points of a support, and which of them are `off`."""

    errors: Floats
    off: Mask
    remedy: str = ""
    unchecked: dict[str, str] = field(default_factory=dict)  # by experiment, the reason

    @classmethod
    def sound(cls, count: int) -> Verdict:
        return cls(np.zeros((count, 1)), np.zeros((count, 1), dtype=bool))

    @property
    def points_off(self) -> Mask:
        return np.asarray(self.off.any(axis=1))

    def finding(self, what: str) -> Diagnostic:
        worst = self.errors[self.off].max()
        change = (
            "the model has no such solution"
            if np.isinf(worst)
            else f"the answer moves by up to {worst:.2g} standard errors"
        )
        message = f"The mesh is too coarse for {what}: on a finer one, {change}."
        return Diagnostic(MESH_ERROR, message, self.remedy)

    def warn(self, what: str, unless: bool = False) -> None:
        if self.off.any() and not unless:
            warn(str(self.finding(what)))

    def warn_of_unchecked(self) -> None:
        """For a model that was not fitted. A fit has a diagnostic that says this."""
        for name, reason in self.unchecked.items():
            warn(
                f"Experiment '{name}': the error of the mesh could not be measured, because "
                f"{reason}. mesh='given' accepts that."
            )


@np.errstate(all="ignore")
def on_adequate_mesh(
    answer: Answer,
    supports_of: Callable[[Answer], Sequence[Support]],
    repeat: Callable[[Answer, list[Solved]], Answer | None],
) -> tuple[Answer, list[Verdict]]:
    """The last answer, with a verdict on each of its supports.

    `repeat` gets a finer origin for each support, or the same one. It gives None if it fails.
    """
    supports = supports_of(answer)
    verdicts = [Verdict.sound(len(support.points)) for support in supports]
    limits = [_most_equations(support.origin.campaign) for support in supports]
    try:
        for repeats in itertools.count():
            verdicts = [_against_halved(support, repeats > 0) for support in supports]
            if any(repeats >= support.repeats for support in supports):
                break
            triples = zip(supports, verdicts, limits, strict=True)
            finer = [_finer(*each, repeats) for each in triples]
            is_same = all(new is old.origin for new, old in zip(finer, supports, strict=True))
            if is_same or (again := repeat(answer, finer)) is None:
                break
            answer, supports = again, supports_of(again)
            verdicts = [Verdict.sound(len(support.points)) for support in supports]
        verdicts = list(map(_against_reference, supports, verdicts, limits))
    except KeyboardInterrupt:
        warn("The answer was interrupted while it was being checked on a finer mesh.")
    return answer, verdicts


@np.errstate(all="ignore")
def judged(support: Support) -> Verdict:
    """The verdict on the user's meshes alone, for an answer that is never repeated."""
    most = _most_equations(support.origin.campaign)
    return _against_reference(support, Verdict.sound(len(support.points)), most)


def _most_equations(campaign: MeshedCampaign) -> int:
    return min(max(_MOST_GROWTH * campaign.size, _ALWAYS_AFFORDABLE), MOST_EQUATIONS // 2)


def _against_halved(support: Support, is_thorough: bool) -> Verdict:
    origin = support.origin
    if not (origin.campaign.meshed and support.points):
        return Verdict.sound(len(support.points))
    halved = origin.others.recall("halved", lambda: _moved(origin, halved_grids(origin.campaign)))
    try:
        errors = _errors(support, halved, support.fine, is_thorough)
    except NoMeshError as error:
        return _unchecked(support, error)
    return Verdict(errors, errors > _LEFT_OVER * np.asarray(support.fine), _LIMIT_REMEDY)


def _unchecked(support: Support, error: Exception) -> Verdict:
    name = support.origin.campaign.recordings[0].name
    return replace(Verdict.sound(len(support.points)), unchecked={name: str(error)})


def _against_reference(support: Support, verdict: Verdict, most: int) -> Verdict:
    if not (support.origin.campaign.needs_check and support.points):
        return verdict
    reference, unchecked = reference_for(support.origin)
    if reference is None and unchecked:
        return replace(verdict, unchecked=unchecked)
    try:
        errors = _errors(support, reference, support.coarse, False)
    except NoMeshError as error:
        return _unchecked(support, error)
    # Two different meshes do not agree by chance. Where they disagree, either may be wrong.
    for _ in range(_REPEATS_AFTER_FAILURE):
        worst = _worst_points(support, errors, support.coarse)
        stable = [point.decisions for point in worst if not support.is_unstable(point)]
        if reference is None or not worst:
            break
        grids = _suited(reference.campaign, stable, _ACCURATE, most).grids
        if not stable and 2 * reference.campaign.size <= most:
            grids = halved_grids(reference.campaign)
        if _have_same_meshes(grids, reference.campaign.grids):
            break
        reference = _moved(support.origin, grids) or reference
        errors = _errors(support, reference, support.coarse, True)
    off = errors > support.coarse
    remedy = USERS_MESH_REMEDY if off.any() else verdict.remedy
    return Verdict(np.maximum(errors, verdict.errors), off | verdict.off, remedy, unchecked)


def reference_for(origin: Solved) -> tuple[Solved | None, dict[str, str]]:
    """The origin with accurate meshes in place of the user's; and why some experiments get none.

    It is None, without a reason, if the equations have no solution there on an accurate mesh.
    """

    def make() -> tuple[Solved | None, dict[str, str]]:
        campaign, point = origin.campaign, origin.point
        grids, reasons = campaign.checking_grids()
        try:
            replaced = replacing_users(campaign, grids, point) if grids else None
            found = replaced and solve_or_halve(replaced, point.decisions)
            if found and not campaign.model.has_anchors:
                found = resolve(found, _ACCURATE, _ROUNDS)[0]
            return found.as_first_guess() if found else None, reasons
        except (NoMeshError, ModelError, SingularModelError) as error:
            names = [campaign.recordings[e].name for e in grids]
            return None, reasons | dict.fromkeys(names, why_unchecked(error))

    return origin.others.recall("reference", make)


def replacing_users(
    campaign: MeshedCampaign, grids: dict[int, Grid], point: Point
) -> MeshedCampaign:
    try:
        return campaign.remeshed(grids, point)
    except Exception as error:  # The answer on the user's mesh stands, whatever the rules raise.
        raise NoMeshError(in_words(error)) from error


def why_unchecked(error: Exception) -> str:
    if isinstance(error, SingularModelError):
        return "its equations are singular on a finer mesh"
    if isinstance(error, MeshLimitError):
        return "no mesh within the limit on size was fine enough to compare with"
    return in_words(error)


def _moved(origin: Solved, grids: dict[int, Grid]) -> Solved | None:
    solved = solve_on(origin.campaign.remeshed(grids, origin.point), origin.point.decisions)
    return solved and solved.as_first_guess()


def _errors(support: Support, other: Solved | None, limit: Any, is_thorough: bool) -> Floats:
    """The extreme points and a sample come first. How far off those are decides on the rest."""
    count = len(support.points)
    if other is None:
        return np.full((count, np.size(limit)), np.inf)
    decisions = np.array([point.decisions for point in support.points])
    done = extremes(decisions, count if is_thorough else support.sampled)
    found = support.errors(other, done)
    errors = np.zeros((count, found.shape[1]))
    errors[done] = found
    for share, sampled in ((_SUSPECT, _WIDER * support.sampled), (1.0, count)):
        rest = np.setdiff1d(extremes(decisions, sampled), done)
        if len(rest) and (errors > share * np.asarray(limit)).any():
            errors[rest], done = support.errors(other, rest), np.union1d(done, rest)
    return errors


def extremes(decisions: Floats, sampled: int) -> Indices:
    """The rows that lie furthest out, and an even sample of that many."""
    gaps = ratio(decisions - np.median(decisions, axis=0), decisions.std(axis=0))
    axes = gaps[:, np.argsort(-np.abs(gaps).max(axis=0))[:_MOST_AXES]]
    farthest = np.argsort(-np.linalg.norm(gaps, axis=1))[:_FARTHEST]
    even = _evenly(np.arange(len(decisions)), sampled)
    return np.unique(np.concatenate([axes.argmin(axis=0), axes.argmax(axis=0), farthest, even]))


def _evenly(rows: Indices, count: int) -> Indices:
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).round().astype(np.intp)]


def _worst_points(support: Support, errors: Floats, limit: Any) -> list[Point]:
    """Of those beyond the limit: the worst, and some from all over, since errors may be local."""
    excess = (errors / limit).max(axis=1, initial=0.0)
    off = np.flatnonzero(excess > 1)
    chosen = np.union1d(off[np.argsort(-excess[off])[:_FARTHEST]], _evenly(off, _MOST_REFINED))
    return [support.points[i] for i in chosen[np.argsort(-excess[chosen])]]


def _finer(support: Support, verdict: Verdict, most: int, repeats: int) -> Solved:
    """The origin on meshes that suit the points that are off; itself if there are none such."""
    origin = support.origin
    first = campaign = origin.campaign
    if not first.meshed:
        return origin
    worst = _worst_points(support, verdict.errors, support.fine)
    unstable = [point for point in worst if support.is_unstable(point)]
    with contextlib.suppress(MeshLimitError):  # These cannot be simulated on another mesh.
        if any(cuts := [cuts_for_defects(Solved(first, point)) for point in unstable]):
            campaign = divided(origin, cuts)
    stable = [point.decisions for point in worst if all(point is not p for p in unstable)]
    campaign = _suited(campaign, stable, support.state_tolerance, most)
    if repeats < _REPEATS_AFTER_FAILURE:
        chosen = _evenly(np.arange(len(support.failures)), _MOST_FAILURES)
        campaign = _suited(campaign, [support.failures[i] for i in chosen], _PLAUSIBLE, most)
    grids = campaign.grids
    if _have_same_meshes(grids, first.grids):
        # The states look right, but the answer needs them more accurately.
        if not worst or 2 * first.size > most:
            return origin
        grids = halved_grids(first)
    return _moved(origin, grids) or origin


def _suited(
    campaign: MeshedCampaign, rows: list[Floats], tolerance: float, most: int
) -> MeshedCampaign:
    """Refined for the states at each row of decision variables, while it stays affordable."""
    for decisions in rows:
        with contextlib.suppress(SingularModelError):
            if solved := solve_or_halve(campaign, decisions):
                finer = resolve(solved, tolerance, _ROUNDS, most=most)[0].campaign
                campaign = finer if finer.size <= most else campaign
    return campaign


def _have_same_meshes(one: dict[int, Grid], other: dict[int, Grid]) -> bool:
    return all([m.key for m in one[e][1]] == [m.key for m in other[e][1]] for e in one)
