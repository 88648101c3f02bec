"""Measures the error that the user's mesh puts into a fit."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyestim.accuracy.driver import USERS_MESH_REMEDY, replacing_users, why_unchecked
from pyestim.accuracy.mesh_difference import COARSE_PREDICTION, COARSE_SHIFT, Difference, Yardstick
from pyestim.accuracy.refinement import WITHOUT_NOISE, fit_refining, follow, is_misleading, settle
from pyestim.estimation.covariance import covariance
from pyestim.estimation.estimate import Estimate, find_estimate
from pyestim.estimation.information import SingularModelError
from pyestim.frontend.mesh import merged_points
from pyestim.meshing.adaptation import MeshLimitError, Solved, resolve, solve_on, solve_or_halve
from pyestim.meshing.axes import NoMeshError
from pyestim.meshing.campaign import MeshedCampaign
from pyestim.meshing.continuous import ContinuousModel
from pyestim.meshing.sources import GIVEN
from pyestim.model.linearized import linear_model
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import ONE_START
from pyestim.records import MESH_ERROR, MESH_UNCHECKED, Diagnostic, MeshRecord
from pyestim.support.arrays import Floats, ratio
from pyestim.support.budget import Budget
from pyestim.support.errors import ModelError, listing

_WITHOUT_ERRORS = 1e-3 / COARSE_SHIFT  # the share of an estimate that stands in for a lacking error
_UNFINISHED = Diagnostic(
    MESH_UNCHECKED,
    "The check of the mesh ran out of time, so its error in the estimates is not known.",
    "fit.mesh_error() measures it, however long that takes. mesh='given' accepts it unchecked.",
)


@dataclass(frozen=True)
class MeshReport:
    record: MeshRecord
    findings: tuple[Diagnostic, ...] = ()


@dataclass(frozen=True)
class _Finer:
    """What a mesh that is fine enough gives."""

    theta: Floats
    predictions: float  # how far they are from the fit's at its own estimates, in σ; inf if none
    estimate: Estimate | None = None


def report_on_mesh(
    estimate: Estimate,
    campaign: MeshedCampaign,
    remaining: Floats | float = 0.0,
    budget: Budget | None = None,
) -> MeshReport:
    """Check the user's meshes if that is wanted. `remaining` is the error of pyestim's own."""
    if campaign.needs_check:
        report = _check_mesh(estimate, campaign, budget or Budget(np.inf))
    elif any(source.uses_users_mesh for source in campaign.sources):
        report = MeshReport(MeshRecord(is_unchecked=True))
    else:
        refined = estimate.theta + remaining
        shift = _shift(estimate, refined) if np.any(remaining) else np.zeros(len(refined))
        report = MeshReport(MeshRecord(refined, shift))
    record = replace(report.record, meshes=campaign.described_meshes())
    sums = () if MESH_UNCHECKED in {each.kind for each in report.findings} else _sums(campaign)
    others = (*_switching(campaign), *sums, *_collapsed(campaign), *_rough(campaign))
    return MeshReport(record, (*report.findings, *others))


@np.errstate(all="ignore")
def _check_mesh(estimate: Estimate, campaign: MeshedCampaign, budget: Budget) -> MeshReport:
    """Solve the same equations on meshes of pyestim's, and compare."""
    unknown = np.full(len(estimate.theta), np.nan)
    grids, reasons = campaign.checking_grids()
    finer = _Finer(unknown, 0.0)
    try:
        with budget:
            if grids:
                other = replacing_users(campaign, grids, estimate.solved_point)
                for better in _ever_finer(estimate, other):
                    finer = better
    except (NoMeshError, ModelError, MeshLimitError, SingularModelError) as error:
        reasons |= {campaign.recordings[e].name: why_unchecked(error) for e in grids}
        finer = _Finer(unknown, 0.0)
    shift = _shift(estimate, finer.theta)
    findings = (*_error(estimate, finer, shift), *_unchecked(reasons))
    if budget.is_spent:  # A record without numbers has `mesh_error()` measure them.
        return MeshReport(MeshRecord(), (*findings, _UNFINISHED))
    return MeshReport(MeshRecord(finer.theta, shift), findings)


def _ever_finer(estimate: Estimate, campaign: MeshedCampaign) -> Iterator[_Finer]:
    """First what one finer mesh shows, in case there is no time for the rest."""
    solved = solve_or_halve(campaign, estimate.solved_point.decisions)
    if estimate.model.linearized_at is not None:
        yield _linearised_finer(estimate, solved)
        return
    difference = None
    if solved is not None and not estimate.model.has_cost:
        # Two different meshes do not agree by chance, which spares most fits any refining.
        difference = Difference(Yardstick(estimate), solved)
        if difference.is_small:
            yield _Finer(estimate.theta + difference.theta, 0.0)
            return
        yield _Finer(estimate.theta * np.nan, float(np.abs(difference.in_sigma).max()))
    yield _refitted(estimate, campaign, solved, difference)


def _refitted(
    estimate: Estimate,
    campaign: MeshedCampaign,
    solved: Solved | None,
    difference: Difference | None,
) -> _Finer:
    objective, decisions = estimate.objective, estimate.solved_point.decisions
    held = replace(estimate, objective=_holding_unused(objective, campaign))
    start, found = objective.variables.start, None
    if solved is not None:
        campaign = solved.campaign.starting_at(solved.point)
        anew = start if is_misleading(difference, 1.0) else None
        found = settle(follow(held, campaign, anew), start)
    if found is None or not found.estimate.solution.converged:
        # The estimates lead nowhere, but the start may. If not, what is known must do.
        with contextlib.suppress(MeshLimitError):
            found = fit_refining(held.objective, campaign, start, ONE_START)
    if found is None or not found.estimate.solution.converged:
        if solved is None:
            return _Finer(estimate.theta * np.nan, np.inf)
        if difference is None or not is_misleading(difference, 1.0):
            raise NoMeshError("no optimum was found on a finer mesh")
        return _Finer(estimate.theta * np.nan, float(np.abs(difference.in_sigma).max()))
    same = solve_on(found.campaign.starting_at(found.estimate.solution.point), decisions)
    moved = np.inf if same is None else _in_sigma(estimate, found.estimate, same.outputs)
    return _Finer(found.estimate.theta, moved, found.estimate)


def _holding_unused(objective: Objective, campaign: MeshedCampaign) -> Objective:
    """Hold the free variables that only the user's mesh has, as a collapsed one does."""
    variables, used = objective.variables, np.zeros(len(objective.variables), dtype=bool)
    for group in campaign.model.groups:
        used[group.decisions] = True
    lower, upper = np.where(used, [variables.lower, variables.upper], variables.start)
    return objective.with_variables(lower=lower, upper=upper)


def _linearised_finer(estimate: Estimate, solved: Solved | None) -> _Finer:
    solved = solved and resolve(solved, WITHOUT_NOISE)[0]
    if solved is None or (linear := linear_model(solved.campaign.model, solved.point)) is None:
        return _Finer(estimate.theta * np.nan, np.inf)
    start = linear.first_guess(estimate.solution.point.decisions)
    found = find_estimate(replace(estimate.objective, model=linear), start, ONE_START)
    return _Finer(found.theta if found.solution.converged else found.theta * np.nan, 0.0, found)


def _in_sigma(estimate: Estimate, finer: Estimate, outputs: Floats) -> float:
    """A poor mesh inflates the estimate of σ, so the finer fit's counts too."""
    if estimate.model.has_cost:
        return 0.0
    sigma = np.minimum(Yardstick(estimate).sigma, Yardstick(finer).sigma)
    return float(np.abs(ratio(outputs - estimate.local.predicted, sigma)).max(initial=0.0))


def _errors(estimate: Estimate) -> Floats:
    if not estimate.model.has_cost:
        return Yardstick(estimate).stderr
    errors = covariance(estimate, "gauss_newton")[0].stderr
    errors = np.where(errors > 0, errors, _WITHOUT_ERRORS * np.abs(estimate.theta))
    return np.where(errors > 0, errors, np.inf)


def _shift(estimate: Estimate, refined: Floats) -> Floats:
    return (refined - estimate.theta) / _errors(estimate)


def _error(estimate: Estimate, finer: _Finer, shift: Floats) -> Iterator[Diagnostic]:
    names, size = estimate.variables.parameters, np.abs(shift)
    if finer.estimate is not None:
        size = np.fmax(size, np.abs(finer.theta - estimate.theta) / _errors(finer.estimate))
    moved = [j for j in np.argsort(-size) if size[j] > COARSE_SHIFT]
    parts = []
    if moved:
        better = listing(f"{names[j]} = {finer.theta[j]:.6g}" for j in sorted(moved))
        distance = abs(shift[moved[0]]) if abs(shift[moved[0]]) > COARSE_SHIFT else size[moved[0]]
        parts.append(
            f"Solved accurately, they give {better}: up to {distance:.3g} standard errors away."
        )
    if finer.predictions == np.inf:
        parts.append("On a finer mesh, they have no solution at these estimates.")
    elif finer.predictions > COARSE_PREDICTION:
        parts.append(f"At these estimates, a prediction is off by {finer.predictions:.3g} σ.")
    if parts:
        message = " ".join(["The mesh is too coarse for the differential equations.", *parts])
        affected = tuple(names[j] for j in sorted(moved)) or tuple(names)
        yield Diagnostic(MESH_ERROR, message, USERS_MESH_REMEDY, affected)


def _unchecked(reasons: dict[str, str]) -> Iterator[Diagnostic]:
    if reasons:
        (name, reason), others = next(iter(reasons.items())), len(reasons) - 1
        yield Diagnostic(
            MESH_UNCHECKED,
            f"The error of the mesh could not be measured in experiment '{name}'"
            f"{f' and {others} more' if others else ''}, because {reason}.",
            "Fit again on twice as many elements, and see that the estimates stay. mesh='given' "
            "accepts your mesh unchecked.",
        )


def _continuous_models(campaign: MeshedCampaign) -> Iterator[tuple[str, ContinuousModel]]:
    """Of the experiments that have been read free of their mesh, with their names."""
    for source in campaign.sources if campaign.mode != GIVEN else ():
        if source.sets and not isinstance(source.whole, str):
            yield source.recording.name, source.whole


def _switching(campaign: MeshedCampaign) -> Iterator[Diagnostic]:
    """On any mesh, the sensitivities leave out that the time of a jump moves."""
    for name, whole in _continuous_models(campaign):
        if names := whole.switching_states():
            yield Diagnostic(
                MESH_UNCHECKED,
                f"In experiment '{name}', an Expr_if turns on {listing(names)}. "
                "If a rate jumps there, the estimates and errors are off in a way that no finer "
                "mesh shows.",
                "Smooth the switch, as with tanh.",
            )
            return


def _sums(campaign: MeshedCampaign) -> Iterator[Diagnostic]:
    for name, whole in _continuous_models(campaign):
        if names := whole.constraints.sums_over_mesh():
            yield Diagnostic(
                MESH_UNCHECKED,
                f"In experiment '{name}', there is a sum over all the points "
                f"of your mesh in {listing(names)}. On a finer mesh it keeps to those points, so "
                "if it stands for an integral, its error is not measured.",
                "Write it as an Integral, or fit again on twice as many elements and compare.",
            )
            return


def _rough(campaign: MeshedCampaign) -> Iterator[Diagnostic]:
    for name, whole in _continuous_models(campaign):
        for axis in whole.axes:
            if axis.rough:
                how = "steps" if axis.info.get("ncp", 1) == 1 else "straight lines"
                yield Diagnostic(
                    "rough_input",
                    f"In experiment '{name}', the numbers in "
                    f"{listing(sorted(axis.rough))} do not show how it goes between the points of "
                    f"{axis.name}. On a finer mesh it was taken to do so in {how}.",
                    "If it does not, give its course to pyestim.schedule, or write it as a rule.",
                    severity="note",
                )
                return


def _collapsed(campaign: MeshedCampaign) -> Iterator[Diagnostic]:
    for source in campaign.sources:
        for members in source.sets if source.as_given else ():
            if lost := merged_points(members):
                yield Diagnostic(
                    "collapsed_mesh",
                    f"In experiment '{source.recording.name}', {lost} points of {members.name} "
                    "have fallen on others, because Pyomo rounds them to six decimals. The rows "
                    "there are not those of the scheme.",
                    f"{USERS_MESH_REMEDY} A smaller unit of time also helps.",
                )
                return
