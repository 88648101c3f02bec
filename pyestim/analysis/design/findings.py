"""What a user should know of a design before running it."""

from collections.abc import Iterator

import numpy as np

from pyestim.analysis.design.goal import Trial
from pyestim.analysis.design.planned import PlannedRun
from pyestim.analysis.design.planning import Found
from pyestim.analysis.design.precision import Precision
from pyestim.arrays import any_along
from pyestim.errors import listing
from pyestim.records import Diagnostic

_AT_LIMIT = 1e-5  # of the limited quantity


def undetermined(run: PlannedRun, after: Precision, at_best: Precision) -> Iterator[Diagnostic]:
    """`at_best` is what runs all over the bounds would say together."""
    names = np.array(run.knowledge.variables.names, dtype=object)
    never, not_yet = np.isinf(at_best.stderr), np.isinf(after.stderr)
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
            "Ask for more runs with n=, or for more samples.",
            tuple(names[left]),
        )


def assumptions(run: PlannedRun) -> Iterator[Diagnostic]:
    known = run.knowledge
    if run.noise.is_guessed:
        message = "Nothing gives the size of the noise, so the errors are those for σ = 1."
        yield Diagnostic("no_sigma", message, "Label sigma= to get them in full.", severity="note")
    if (held := ~any_along(known.directions, 1) & known.variables.movable).any():
        names = tuple(np.array(known.variables.names, dtype=object)[held])
        message = f"The fit holds {listing(names)} at a bound, and so does the design."
        yield Diagnostic("at_bound", message, "To learn about it, widen that bound.", names, "note")


def binding_limits(found: Found) -> Iterator[Diagnostic]:
    """Those that a run is at, and that do more than repeat an input's own bound."""
    goal = found.goal
    trial = Trial(goal, found.inputs, with_draws=False)
    is_at = (trial.excess > -_AT_LIMIT) & ~goal.is_equality & (goal.tolerances < _AT_LIMIT)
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
