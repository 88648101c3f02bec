"""Tells a bound that holds a fit back from one that only the error of the mesh passes.

A search lets a trajectory pass 0 or 1 by a little, since a mesh makes it do so. Once it has an
optimum, a finer mesh shows whether that was the reason. If not, the bound is enforced.
"""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyestim.accuracy.driver import reference_for
from pyestim.accuracy.refinement import AT_OPTIMUM, Fitted, fit_on
from pyestim.estimation.information import SingularModelError
from pyestim.frontend.recording import Quantity
from pyestim.meshing.adaptation import Solved, halved_grids, solve_on
from pyestim.meshing.axes import NoMeshError
from pyestim.model.model import Point
from pyestim.optimize.progress import ONE_START
from pyestim.records import Diagnostic
from pyestim.support.budget import Budget

BROKEN_BOUND = "broken_bound"
# Shares of a trajectory's size: what is worth a look, a note, and what good data would resolve.
_SLIGHT, _OVERSHOOT, _LARGE_OVERSHOOT = 1e-5, 1e-4, 1e-3
_UNCHANGED = 0.25  # An overshoot that a finer mesh changes by less than this share is no error.
_THE_SAME = 0.02  # for one that is within the accuracy of a refined mesh
_BEYOND_REFERENCE = 3e-4  # more than the error of the mesh that a user's is compared with


_Key = tuple[int, Quantity]  # an experiment, and one of its trajectories


class _Overshoot(NamedTuple):
    share: float
    name: str


def within_real_bounds(fitted: Fitted, work: float) -> tuple[Fitted, list[Diagnostic]]:
    """The fit, held by the bounds that no mesh explains; and what is to be said of the others."""
    if not (passed := _overshoots(fitted.origin)):
        return fitted, []
    if (real := _real(fitted.origin, passed, work)) is None:
        return fitted, list(_unchecked(max(passed.values())))
    is_own = set(fitted.campaign.meshed)
    if real:
        campaign, estimate = fitted.campaign.enforcing(real), fitted.estimate
        held = fit_on(estimate.objective, campaign, estimate.solution.point, ONE_START)
        if held.estimate.solution.converged:
            return within_real_bounds(replace(held, remaining=fitted.remaining), work)
        key = max(real, key=lambda key: passed[key].share)
        return fitted, [_unavoidable(passed[key], real[key])] * (passed[key].share > _OVERSHOOT)
    # A mesh of pyestim's was refined until its error did not matter.
    on_users = [passed[key] for key in passed if key[0] not in is_own]
    return fitted, list(_explained(max(on_users))) if on_users else []


def enforced_for(fitted: Fitted, points: Iterable[Point]) -> Fitted | None:
    """The fit with exact bounds, if those points of an analysis pass some for a real reason."""
    origin, worst, at = fitted.origin, dict[_Key, _Overshoot](), dict[_Key, Solved]()
    for solved in (Solved(origin.campaign, point) for point in points):
        for key, found in _overshoots(solved).items():
            if found.share > (worst[key].share if key in worst else _OVERSHOOT):
                worst[key], at[key] = found, solved
    # What the mesh makes pass at the estimates too must stay allowed, or those would move.
    keys = worst.keys() - _overshoots(origin).keys() if worst else set()
    real: set[_Key] = set()
    for solved in {id(at[key]): at[key] for key in sorted(keys)}.values():
        passed = {key: worst[key] for key in keys if at[key] is solved}
        judged = _real(solved, passed, fitted.work) or {}
        real |= {key for key, is_shown in judged.items() if is_shown}
    return fitted.on(Solved(origin.campaign.enforcing(real), origin.point)) if real else None


def _real(solved: Solved, passed: dict[_Key, _Overshoot], work: float) -> dict[_Key, bool] | None:
    """Those that no error of the mesh explains, with whether a finer mesh has shown that.

    It is None if the model has finer meshes, but finding out on them fails or takes too long.
    """
    with Budget(work):
        campaign = solved.campaign
        on_users = {k: x for k, x in passed.items() if campaign.sources[k[0]].uses_users_mesh}
        on_own = {key: passed[key] for key in passed if key not in on_users}
        if (real := _against_reference(solved, on_users)) is not None:
            return real | _against_halved(solved, on_own)
    return None


def _against_halved(solved: Solved, passed: dict[_Key, _Overshoot]) -> dict[_Key, bool]:
    finer = None
    if passed:
        with contextlib.suppress(NoMeshError, SingularModelError):
            halved = solved.campaign.remeshed(halved_grids(solved.campaign), solved.point)
            finer = solve_on(halved, solved.point.decisions)
    if finer is None:
        return dict.fromkeys(passed, False)
    there = _overshoots(finer)
    return {key: True for key in passed if key in there and _stays(passed[key], there[key])}


def _against_reference(solved: Solved, passed: dict[_Key, _Overshoot]) -> dict[_Key, bool] | None:
    reference, unchecked = reference_for(solved) if passed else (None, {})
    if reference is None:
        has_no_other = all(isinstance(solved.campaign.sources[e].whole, str) for e, _ in passed)
        return dict.fromkeys(passed, False) if has_no_other else None
    names, there = solved.campaign.data.experiments, _overshoots(reference)
    real = {key: False for key in passed if names[key[0]] in unchecked}
    left = {key: there[key] for key in passed if key in there and key not in real}
    real |= {key: True for key in left if _stays(passed[key], left[key])}
    # The user's mesh may only have added to an excess, or the reference may have its own error.
    doubted = {k: x for k, x in left.items() if k not in real and x.share > _BEYOND_REFERENCE}
    return real | _against_halved(reference, doubted)


def _stays(coarse: _Overshoot, fine: _Overshoot) -> bool:
    allowed = _UNCHANGED if coarse.share > AT_OPTIMUM else _THE_SAME
    return abs(fine.share - coarse.share) < allowed * coarse.share


def _overshoots(solved: Solved) -> dict[_Key, _Overshoot]:
    """By experiment and quantity, the worst. An amount that runs out under a root is left out."""
    found: dict[_Key, _Overshoot] = {}
    campaign = solved.campaign
    groups = zip(campaign.model.groups, solved.point.states, strict=True)
    for group, states in groups if campaign.recordings else ():
        is_lenient = np.where(states < group.lower, *group.natural_limits())
        shares = group.overshoot(states) * is_lenient
        shares[:, group.traits.can_run_out] = 0.0
        rows, limits = np.nonzero(shares > _SLIGHT)
        for row, k in zip(rows.tolist(), limits.tolist(), strict=True):
            e, share = int(group.experiments[row]), float(shares[row, k])
            key = (e, campaign.quantity(e, k))
            if key not in found or share > found[key].share:
                found[key] = _Overshoot(share, campaign.limit_name(e, k))
    return found


def _unavoidable(overshoot: _Overshoot, is_measured: bool) -> Diagnostic:
    why = "A finer mesh does so too" if is_measured else "No finer mesh could show why"
    return Diagnostic(
        BROKEN_BOUND,
        f"The trajectory passes {overshoot.name} by {overshoot.share:.2%} of its range. {why}, and "
        "no fit was found that keeps the bound.",
        "Look for a term or an input that goes on drawing from it, or remove the bound.",
    )


def _unchecked(overshoot: _Overshoot) -> Iterator[Diagnostic]:
    if overshoot.share > _OVERSHOOT:
        yield Diagnostic(
            BROKEN_BOUND,
            f"The trajectory passes {overshoot.name} by {overshoot.share:.2%} of its range. It is "
            "unchecked whether that is only an error of the mesh.",
            "Fit on a finer mesh. If the excess stays, write the bound as a Constraint.",
        )


def _explained(overshoot: _Overshoot) -> Iterator[Diagnostic]:
    if overshoot.share > _OVERSHOOT:
        yield Diagnostic(
            "overshoot",
            f"The trajectory passes {overshoot.name} by {overshoot.share:.2%} of its range. A "
            "finer mesh shows that to be an error of this one, so it was allowed: enforcing the "
            "bound would distort the estimates.",
            "Fit with mesh='refine', and see that the estimates do not change.",
            severity="warning" if overshoot.share > _LARGE_OVERSHOOT else "note",
        )
