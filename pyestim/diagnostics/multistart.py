"""Fits from many starts, and the distinct optima that they reach."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from pyestim.accuracy.driver import Support, on_adequate_mesh
from pyestim.accuracy.refinement import AT_OPTIMUM, Fitted, for_search, settle
from pyestim.accuracy.supports import Claim, objective_support
from pyestim.estimation.estimate import Estimate, calibrated
from pyestim.estimation.information import SingularModelError
from pyestim.meshing.adaptation import MeshLimitError, Solved, solve_on
from pyestim.meshing.campaign import MeshedCampaign
from pyestim.optimize.objective import Objective
from pyestim.optimize.progress import FIRST_FIT, ONE_OF_MANY
from pyestim.optimize.search import minimise
from pyestim.optimize.solution import Solution, Status
from pyestim.records import INTERRUPTED, OK, Variables
from pyestim.support.arrays import Floats
from pyestim.support.errors import ArgumentError, listing, unknown_name
from pyestim.support.runner import Execution, run_in_batches
from pyestim.support.threads import numerical_work
from pyestim.support.tolerances import SAME_OBJECTIVE

METHODS = ("sobol", "latin_hypercube")
ONLY_ON_MESH = "not confirmed on a finer mesh"
_NUMBERS, _LARGEST_HEAT = 120_000, 32  # the `work` and the count of starts that race each other
_PILOTS = 4  # starts at which the mesh for all is tried first
# Two starts with the same objective found one optimum if each parameter agrees to a share of
# itself, or of the bounds' width. Residuals of a share of the data count as none.
_SAME_PARAMETER, _SAME_OF_RANGE, _NO_RESIDUALS = 1e-3, 1e-7, 1e-8
_SAME_LEVEL = 0.05  # the share of s² by which two searches can differ that both ended level


@dataclass(frozen=True)
class Start:
    """One start and where it led. `score` orders the ends: S, unless weights or s² vary."""

    decisions: Floats
    status: str
    solution: Solution | None = None
    sse: float = math.nan
    score: float = math.nan
    log_likelihood: float = math.nan
    is_off: bool = False  # The user's mesh is too coarse where it ended.


def draw_starts(variables: Variables, count: int, method: str, seed: int) -> Floats:
    """Starts that fill the box of the bounds, in logarithms for log-scaled parameters."""
    from scipy.stats import qmc

    if method not in METHODS:
        raise unknown_name("method", method, METHODS, "multistart")
    moving = np.flatnonzero(variables.movable[: variables.n_parameters])
    logs = variables.logs[moving]
    with np.errstate(all="ignore"):
        bounds = np.array([variables.lower, variables.upper])[:, moving]
        low, high = np.where(logs, np.log(bounds), bounds)
    if len(unbounded := moving[~np.isfinite(high - low)]) or not len(moving):
        names = [variables.names[i] for i in unbounded]
        raise ArgumentError(
            "multistart draws its starts between the bounds, and these have none: "
            f"{listing(names)}. Give each a finite range with bounds=, above zero if it is "
            "log-scaled."
            if names
            else "multistart needs a parameter that is not fixed."
        )
    if method == "sobol":
        # A Sobol sequence is balanced in powers of two, and its beginning is still well spread.
        sampler = qmc.Sobol(len(moving), seed=np.random.default_rng(seed))
        shares = sampler.random_base2(math.ceil(math.log2(count)))[:count]
    else:
        shares = qmc.LatinHypercube(len(moving), seed=np.random.default_rng(seed)).random(count)
    starts = np.tile(variables.start, (count, 1))
    starts[:, moving] = low + shares * (high - low)
    starts[:, moving[logs]] = np.exp(starts[:, moving[logs]])
    return starts


def try_starts(objective: Objective, starts: Floats, execution: Execution) -> list[Start]:
    """Fit from each start, within a budget of iterations. A failure is kept, with its cause."""
    size = int(np.clip(_NUMBERS // objective.work, 1, _LARGEST_HEAT))
    size = size if objective.is_reducible else 1
    found = run_in_batches(_race, objective, starts, size, execution, "Multistart")
    tried = [each or Start(start, INTERRUPTED) for start, each in zip(starts, found, strict=True)]
    return tried if None in found else _with_leader_finished(objective, tried)


def _race(objective: Objective, starts: Floats) -> list[Start]:
    guesses = [objective.model.first_guess(start) for start in starts]
    solutions = minimise(objective, guesses, ONE_OF_MANY)
    return [_calibrated(objective, *pair) for pair in zip(starts, solutions, strict=True)]


@numerical_work()
def _with_leader_finished(objective: Objective, starts: list[Start]) -> list[Start]:
    """If the lowest point of all is no isolated optimum, its start gets a single fit's effort."""
    leader = min(starts, key=lambda start: start.score if start.solution else math.inf)
    if (end := leader.solution) is None or (end.status is Status.OPTIMAL and end.is_isolated):
        return starts
    (solution,) = minimise(objective, [end.point], FIRST_FIT)
    finished = _calibrated(objective, leader.decisions, solution)
    return [finished if start is leader and finished.status == OK else start for start in starts]


def _calibrated(objective: Objective, start: Floats, solution: Solution) -> Start:
    try:
        return _outcome(start, calibrated(objective, solution))
    except SingularModelError:
        return Start(start, "singular model")


def _outcome(start: Floats, found: Estimate) -> Start:
    solution = found.solution
    if not (solution.converged or solution.is_solved):
        return Start(start, solution.status.cause)
    numbers = (found.sse, found.score, found.log_likelihood)
    return Start(start, solution.status.cause, solution, *numbers)


def mesh_for_starts(campaign: MeshedCampaign, fitted: Floats, starts: Floats) -> MeshedCampaign:
    """A mesh that suits the models' own start, and the first few of the others."""
    first = campaign
    for decisions in (fitted, *starts[:_PILOTS]):
        campaign = for_search(campaign, decisions)[0]
    # Every start is to set out from the user's values, and not from the last pilot's solution.
    return first.remeshed(campaign.grids, None)


def on_common_mesh(
    objective: Objective, campaign: MeshedCampaign, starts: list[Start]
) -> list[Start]:
    """Follow each optimum to a mesh that is fine enough for all, so that they can be compared.

    On a mesh of the user's they stay, and those that it is too coarse for are marked.
    """
    optima = distinct_optima(objective, starts)
    ends = {k: end for k, members in enumerate(optima) if (end := starts[members[0]].solution)}
    estimates = {k: calibrated(objective, end) for k, end in ends.items()}
    found = {k: Fitted(each, campaign.following(each.model)) for k, each in estimates.items()}
    if campaign.meshed:
        settled = next(filter(None, map(_settled, found.values())), None)
        found = (settled and _followed(found, [settled.origin])) or {}
    off: list[int] = []
    if found:
        found, (verdict,) = on_adequate_mesh(found, _support, _followed)
        off = np.array(list(found))[verdict.points_off].tolist()
        verdict.warn("some of the optima")
    starts = list(starts)
    for k, i in ((k, i) for k, members in enumerate(optima) for i in members):
        begin = starts[i].decisions
        start = _outcome(begin, found[k].estimate) if k in found else Start(begin, ONLY_ON_MESH)
        starts[i] = replace(start if campaign.meshed else starts[i], is_off=k in off)
    return starts


def _settled(fitted: Fitted) -> Fitted | None:
    try:
        found = settle(fitted, states=AT_OPTIMUM)
    except (MeshLimitError, SingularModelError):
        return None
    return found if found.estimate.solution.converged else None


def _support(optima: dict[int, Fitted]) -> list[Support]:
    best = min(optima.values(), key=lambda fitted: fitted.estimate.score)
    return [objective_support(best, [Claim(fitted.origin.point) for fitted in optima.values()])]


def _followed(optima: dict[int, Fitted], finer: list[Solved]) -> dict[int, Fitted] | None:
    """Those that are optima on another mesh too."""
    again = {}
    for k, fitted in optima.items():
        campaign = fitted.campaign.remeshed(finer[0].campaign.grids, fitted.origin.point)
        with contextlib.suppress(SingularModelError):
            solved = solve_on(campaign, fitted.origin.point.decisions)
            if solved and (found := fitted.on(solved)):
                again[k] = found
    return again or None


def distinct_optima(objective: Objective, starts: list[Start]) -> list[list[int]]:
    """The starts that converged, grouped by where they ended, best first."""
    parameters, floor = objective.variables.only_parameters(), _NO_RESIDUALS * objective.data_size
    slack = _SAME_OF_RANGE * np.where(parameters.logs, 0.0, parameters.upper - parameters.lower)

    def same(one: Start, other: Start) -> bool:
        assert one.solution and other.solution
        pair = (one.solution, other.solution)
        if any(solution.status is Status.LEVEL for solution in pair):
            variance = 1.0 if objective.likelihood.depends_on_fit else one.score / objective.dof
            return abs(one.score - other.score) <= _SAME_LEVEL * variance + floor**2
        # A log-likelihood has no natural zero.
        has_own_scale = objective.likelihood.depends_on_fit
        least = SAME_OBJECTIVE * len(objective.data) if has_own_scale else floor**2
        if not math.isclose(one.score, other.score, rel_tol=SAME_OBJECTIVE, abs_tol=least):
            return False
        here, there = (s.point.decisions[: len(slack)] for s in pair)
        close = (np.abs(here - there) <= _SAME_PARAMETER * np.abs(here) + slack).all()
        return bool(close) or not (one.solution.is_isolated or other.solution.is_isolated)

    optima: list[list[int]] = []
    converged = (i for i, start in enumerate(starts) if start.status == OK)
    for i in sorted(converged, key=lambda i: starts[i].score):
        if home := next((each for each in optima if same(starts[each[0]], starts[i])), None):
            home.append(i)
        else:
            optima.append([i])
    return optima
