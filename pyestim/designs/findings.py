"""What a user should know of a design before running it."""

from collections.abc import Iterator

import numpy as np

from pyestim.designs.goal import Trial
from pyestim.designs.knowledge import Precision
from pyestim.designs.planned import PlannedRun
from pyestim.designs.planning import Found
from pyestim.records import Diagnostic
from pyestim.support.arrays import any_along
from pyestim.support.errors import listing

_AT_LIMIT = 1e-5  # of the limited quantity
_MANY_LOST = 0.2
_UNLIKE = 0.2  # of the largest fitted value


def at_best(found: Found) -> Precision:
    """What feasible runs all over the bounds would say together."""
    known, search = found.task.runs[0].knowledge, found.search
    if search.pool.feasible.any():
        return Precision(known, search.usual)
    # Random runs miss an equation among the inputs, and the ends of the search meet it.
    shares = np.vstack([end.shares for end in (found.best, *found.ends) if end and not end.excess])
    return Precision.after(known, found.task.estimating[0], search.goal.box.inputs(shares), None)


def undetermined(run: PlannedRun, after: Precision, best: Precision) -> Iterator[Diagnostic]:
    names = np.array(run.knowledge.variables.names, dtype=object)
    never, not_yet = np.isinf(best.stderr), np.isinf(after.stderr)
    if never.any():
        yield Diagnostic(
            "not_identifiable",
            f"No design within these bounds can determine {listing(names[never])}.",
            "Measure another output, let another input vary, or fix one of them.",
            tuple(names[never]),
        )
    if (left := not_yet & ~never).any():
        yield Diagnostic(
            "too_few_runs",
            f"These runs leave {listing(names[left])} undetermined, although others would not.",
            "Ask for more runs with n=, more samples, or more starts.",
            tuple(names[left]),
        )


def assumptions(run: PlannedRun) -> Iterator[Diagnostic]:
    known = run.knowledge
    yield from local_values(run)
    if run.noise.is_guessed:
        message = "Nothing gives the size of the noise, so the errors are those for σ = 1."
        yield Diagnostic("no_sigma", message, "Label sigma= to get them in full.", severity="note")
    if (held := ~any_along(known.directions, 1) & known.variables.movable).any():
        names = tuple(np.array(known.variables.names, dtype=object)[held])
        message = f"The fit holds {listing(names)} at a bound, and so does the design."
        yield Diagnostic("at_bound", message, "To learn about it, widen that bound.", names, "note")


def local_values(run: PlannedRun) -> Iterator[Diagnostic]:
    """A local parameter is taken at the model's value, which may be a mere first guess."""
    values, set_ones = run.knowledge.local_values, {entry.name for entry in run.inputs}
    for unknown in (u for u in run.labeled.unknowns if u.local and u.name not in set_ones):
        fitted = np.array([x for name, x in values.items() if name.endswith(f":{unknown.name}")])
        nearest = np.clip(unknown.start, fitted.min(), fitted.max()) if len(fitted) else np.nan
        if abs(unknown.start - nearest) > _UNLIKE * np.abs(fitted).max(initial=0.0):
            yield Diagnostic(
                "local_value",
                f"The planned run has {unknown.name} = {unknown.start:g}, and the fitted ones have "
                f"{fitted.min():.4g} to {fitted.max():.4g}.",
                "The design takes the model's value, so start it at the one that you expect.",
                (unknown.name,),
            )


def unexplored(found: Found) -> Iterator[Diagnostic]:
    if (share := found.search.pool.lost) > _MANY_LOST:
        yield Diagnostic(
            "unexplored",
            f"The model had no solution at {share:.0%} of the settings that were tried, or one "
            "with amounts far below zero. A better design may lie among them.",
            "Narrow the bounds of the inputs, or design again from these ones.",
        )


def binding_limits(found: Found) -> Iterator[Diagnostic]:
    """Those that a run is at, and that do more than repeat an input's own bound."""
    goal = found.goal
    trial = Trial(goal, found.inputs, with_draws=False)
    of_models = [response.limits for response in goal.responses]
    is_floor = np.concatenate([(x.tolerance > _AT_LIMIT) & (x.sign > 0) for x in of_models])
    is_at = (trial.excess > -_AT_LIMIT) & ~goal.is_equality & ~is_floor
    if is_at.any() and found.inputs.size:
        slopes = np.abs(trial.margin_slopes(np.ones(is_at.shape[1], dtype=bool)))
        is_input = np.isclose(slopes.sum(axis=2), 1) & np.isclose(slopes.max(axis=2), 1)
        is_input &= any_along((slopes > 0.5) & (found.best.shares % 1 == 0)[:, None, :], 2)
        if len(limits := np.flatnonzero((is_at & any_along(slopes, 2) & ~is_input).any(axis=0))):
            names = listing((found.task.limit_name(int(limit)) for limit in limits), 2)
            yield Diagnostic(
                "active_constraint",
                f"The design goes right up to {names}, at the estimates.",
                "If it is a matter of safety, tighten it to allow for their errors.",
                severity="note",
            )
