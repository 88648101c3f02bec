"""Three plain answers about a fit: did it converge, are its errors sound, is its model adequate?"""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from pyestim.display.summary import doubtful_intervals
from pyestim.records import AT_BOUND, ESTIMATED, FIXED, FOUND, OPEN, Snapshot
from pyestim.records.findings import DOUBTS, MEAN_AT_ZERO, MESH_ERROR, MESH_UNCHECKED
from pyestim.results.checks import SIGNIFICANCE, GoodnessOfFit
from pyestim.results.profile import Profile
from pyestim.results.resamples import Bootstrap
from pyestim.support.errors import listing
from pyestim.text.content import counted

YES, DOUBT, NO, UNTESTED = "Yes", "In doubt", "No", "Not tested"

_ABOUT_CONVERGENCE = ("not_converged", "weights_unsettled", "unconfirmed")
# With one of these, some errors are missing or wrong. Any other warning only calls for care.
_MISSING = ("no_effect", "not_identifiable", "no_covariance", "no_degrees_of_freedom")
_FATAL = (*_MISSING, "perfect_fit", "custom_objective", MESH_ERROR, *DOUBTS)
_NOT_CHECKED = "The error of the mesh was not measured, since the fit had mesh='given'."
# Of the asymptotic half-width. It is about as strict as the check behind the status "nonlinear".
_AGREEMENT = 0.4


@dataclass(frozen=True)
class Answer:
    question: str
    answer: str
    reasons: Sequence[str]


def verdict(
    snapshot: Snapshot,
    intervals: pd.DataFrame,
    goodness: GoodnessOfFit | None,
    profile: Profile | None,
    bootstrap: Bootstrap | None,
) -> list[Answer]:
    """`intervals` are the asymptotic ones, and `goodness` is None for a custom objective."""
    converged, adequate = _converged(snapshot, profile), _adequate(snapshot, goodness)
    findings = [d for d in snapshot.diagnostics if d.kind not in _ABOUT_CONVERGENCE]
    fatal = [str(d) for d in findings if d.severity == "warning" and d.kind in _FATAL]
    doubts = [str(d) for d in findings if d.severity == "warning" and d.kind not in _FATAL]
    notes = [str(d) for d in findings if d.severity != "warning" and d.kind != MESH_UNCHECKED]
    doubts += [str(d) for d in findings if d.kind == MESH_UNCHECKED]
    doubts += [_NOT_CHECKED] * snapshot.mesh.is_unchecked
    if converged.answer != YES:
        reason = "The errors hold only at the best minimum of a fit that has converged."
        (fatal if converged.answer == NO else doubts).insert(0, reason)
    if adequate.answer in (NO, DOUBT) and not fatal:
        doubts.append(
            "The errors assume the model and its noise, which the residuals put in doubt."
        )
    doubts += _interval_doubts(snapshot, intervals, profile, bootstrap)
    if all(role == FIXED for role in snapshot.roles):
        texts = [str(d) for d in findings]
        answer, reasons = "Not applicable", ["This fit estimates no parameters.", *texts]
    else:
        answer = NO if fatal else DOUBT if doubts else YES
        reasons = (fatal + doubts or ["No check found a reason to doubt them."]) + notes
    return [converged, Answer("Can the errors be trusted?", answer, reasons), adequate]


def _converged(snapshot: Snapshot, profile: Profile | None) -> Answer:
    question = "Did the fit converge?"
    findings = [d for d in snapshot.diagnostics if d.kind in _ABOUT_CONVERGENCE]
    reasons = [str(d) for d in findings]
    if profile is not None and profile.better_optimum is not None:
        reason = (
            "The profile met a better optimum, so this fit is only a local minimum. Fit again from "
            "the start that is given under Profile likelihood."
        )
        return Answer(question, NO, [reason, *reasons])
    if any(d.severity == "warning" for d in findings):
        return Answer(question, DOUBT, reasons)
    if all(role == FIXED for role in snapshot.roles):
        lead = "The model was solved."
    elif snapshot.settings["linearize"]:
        lead = "This is the minimum of the model as linearised about the start."
    else:
        lead = "The solver reached a minimum. One fit cannot show that there is no better one."
    return Answer(question, YES, [lead, *reasons])


def _adequate(snapshot: Snapshot, goodness: GoodnessOfFit | None) -> Answer:
    question = "Is the model adequate?"
    if goodness is None:
        reason = "The objective is not a sum of squares, so its residuals have no expected size."
        return Answer(question, UNTESTED, [reason])
    poor = [d.message for d in snapshot.diagnostics if d.kind == "poor_fit"]
    patterns = [d.message for d in snapshot.diagnostics if d.kind in {*DOUBTS} - {MEAN_AT_ZERO}]
    if patterns and not poor and goodness.adequate is not False:
        return Answer(question, DOUBT, patterns)
    if goodness.adequate is None:
        return Answer(question, UNTESTED, [goodness.summary])
    if goodness.adequate:
        return Answer(question, NO if poor else YES, poor or [goodness.summary])
    # Residuals that are too large refute the model. A pattern in them only casts doubt.
    sizes = [test for test in (goodness.chi_squared, goodness.lack_of_fit) if test is not None]
    refuted = any(test.p_value < SIGNIFICANCE / len(goodness.table) for test in sizes)
    return Answer(question, NO if refuted or poor else DOUBT, [goodness.summary])


def _interval_doubts(
    snapshot: Snapshot,
    intervals: pd.DataFrame,
    profile: Profile | None,
    bootstrap: Bootstrap | None,
) -> list[str]:
    doubts, poor = [], doubtful_intervals(intervals)
    traced = [] if profile is None else list(profile.sides.index)
    if profile is not None:
        poor = list(dict.fromkeys([*poor, *_disagreeing(snapshot, profile)]))
        sides = profile.sides
        if endless := list(sides.index[(sides == OPEN).any(axis=1)]):
            doubts.append(
                f"The profile of {listing(endless)} is open: the data leave it without a "
                "limit on one side or both."
            )
        if failed := list(sides.index[~sides.isin((FOUND, AT_BOUND, OPEN)).all(axis=1)]):
            doubts.append(f"The profile of {listing(failed)} could not be traced to both ends.")
    if poor:
        remedy = "Quote profile intervals instead; report(path, profile=True) adds them."
        if set(poor) <= set(traced):
            remedy = "Quote the profile intervals below instead."
        lead = "The linear approximation behind the standard errors is poor"
        doubts.insert(0, f"{lead} for {listing(poor)}. {remedy}")
    if bootstrap is not None:
        statuses = set("; ".join(bootstrap.intervals()["status"]).split("; "))
        if "many refits failed" in statuses:
            total = len(bootstrap.theta) + sum(bootstrap.failures.values())
            doubts.append(
                f"Only {len(bootstrap.theta)} of {total} bootstrap refits succeeded, so the "
                "bootstrap may understate the uncertainty."
            )
        elif few := statuses & {"too few runs", "too few points"}:
            doubts.append(f"There are {few.pop()} for the bootstrap's intervals.")
        elif "too few refits" in statuses:
            refits = counted(len(bootstrap.theta), "refit")
            doubts.append(f"The bootstrap has only {refits}, too few for its intervals.")
    return doubts


def _disagreeing(snapshot: Snapshot, profile: Profile) -> list[str]:
    """The parameters with a profile end that is far from where the standard error puts it."""
    position = {name: j for j, name in enumerate(snapshot.names)}
    found, intervals, margins = [], profile.intervals(), snapshot.margins(profile.level)
    for name, sides in profile.sides.iterrows():
        j = position[name]
        ends = [intervals.loc[name, side] for side, status in sides.items() if status == FOUND]
        gaps = [abs(abs(end - snapshot.theta[j]) - margins[j]) for end in ends]
        if snapshot.roles[j] == ESTIMATED and any(gap > _AGREEMENT * margins[j] for gap in gaps):
            found.append(name)
    return found
