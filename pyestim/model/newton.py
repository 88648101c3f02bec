"""Newton's method on the states of many instances, damped by Deuflhard's monotonicity test."""

import numpy as np

from pyestim.model.equations import Equations
from pyestim.model.roots import Roots
from pyestim.support.arrays import Floats, Indices, Mask, finite_rows, ratio

_SOLVED = 1e-10  # an infeasibility from which one more step reaches round-off
_NOISE = 1e-7  # an infeasibility or relative step below this that no longer shrinks is round-off
_FULL_STEPS, _DAMPED_STEPS = 12, 80  # Full steps that need more than a dozen are not converging.
_NEAR_ZERO = 40  # full steps, if an amount may run out under a power below one
_MOST_IDLE, _GAIN = 8, 0.9  # such steps in a row that are not this share of the shortest so far
_MOST_DAMPINGS = 16  # each by a third, which ends at 1e-7 of the step
_MOST_EVALUATIONS = 150  # Steps that all need damping are heading for a singular point.
_TO_THE_BOUND = 0.9  # the share of the way to a bound that one step may go
_FADED = 1e-8  # of the largest state at the start
_ON_THE_BOUND = 1e-6  # a relative distance from which a state may cross it


def newton(
    equations: Equations,
    z: Floats,
    which: Indices,
    span: tuple[int, int] | None = None,
    bounds: tuple[Floats, Floats] | None = None,
    tolerance: float = 0.0,
) -> tuple[Floats, Mask]:
    """Solve for the states, or for those in `span`. Returns the new `z` and who converged.

    Without `bounds` it takes only full steps and gives up unless they contract, which keeps it on
    the branch where it started. With them it is patient: it damps its steps and prefers to stay
    inside. With a `tolerance`, it stops once the states' relative error is estimated to be less.
    """
    found, solved = _iterate(equations, z, which, span, bounds, tolerance)
    if bounds is None and len(equations.system.bases) and not solved.all():
        # Perhaps an amount has run out, where no plain step contracts.
        again, part = np.flatnonzero(~solved), slice(*(span or (0, equations.size)))
        if roots := Roots(equations, z[again], which[again], part):
            retried = (z[again], which[again])
            other, worked = _iterate(equations, *retried, span, None, tolerance, roots)
            found[again[worked]], solved[again[worked]] = other[worked], True
    return found, solved


def _iterate(
    equations: Equations,
    z: Floats,
    which: Indices,
    span: tuple[int, int] | None,
    bounds: tuple[Floats, Floats] | None,
    tolerance: float,
    roots: Roots | None = None,
) -> tuple[Floats, Mask]:
    part = slice(*(span or (0, equations.size)))
    z, solved = z.copy(), np.zeros(len(z), dtype=bool)
    if part.start == part.stop:
        return z, ~solved
    system = equations.system
    pattern = equations.by_states if span is None else equations.span(*span)
    active, previous = np.arange(len(z)), np.full(len(z), np.inf)
    first = _largest(z[:, part])
    window, evaluations = None if span is None else part, 0
    values, entries = system.linearize(z, which, window)
    shortest, idle = np.full(len(z), np.inf), np.zeros(len(z))
    for _ in range(_DAMPED_STEPS if bounds is not None else _NEAR_ZERO if roots else _FULL_STEPS):
        here, ids = z[active], which[active]
        states = here[:, : equations.size]
        typical = equations.typical(states)
        errors = equations.infeasibility(here, ids, values, entries, typical)
        error = errors[:, part].max(axis=1)
        factors = equations.factors(here, values, entries, pattern)
        step = -factors.solve(values[:, part, None])[:, :, 0]
        usable = factors.regular & finite_rows(step)
        done = (error <= _SOLVED) | ((error <= _NOISE) & (error > previous[active] / 2))
        if roots:
            done &= ~roots.are_unsettled(active, here[:, part], step, typical[:, part])
        previous[active] = error
        z[active[done & usable], part] += step[done & usable]
        solved[active[done & usable]] = True
        going = usable & ~done
        if not going.any() or evaluations > _MOST_EVALUATIONS:
            break

        step[~going] = 0.0
        reach = np.abs(states)
        reach[:, part] = np.maximum(reach[:, part], np.abs(states[:, part] + step))
        weight = ratio(1.0, equations.typical(reach)[:, part])
        length = np.linalg.norm(step * weight, axis=1)
        if roots:
            # Their steps need not contract one by one, but they must not go round in circles.
            idle[active] = np.where(length < _GAIN * shortest[active], 0, idle[active] + 1)
            shortest[active] = np.fmin(shortest[active], length)
            going &= idle[active] < _MOST_IDLE
        damping, trial = np.ones(len(active)), here.copy()
        for _ in range(1 if bounds is None else _MOST_DAMPINGS):
            trial[:, part] = here[:, part] + damping[:, None] * step
            is_bent = np.zeros(len(active), dtype=bool)
            if roots:
                is_bent = roots.bend(active, here[:, part], trial[:, part], typical[:, part])
            if bounds is not None:
                limits = (bound[active, part] for bound in bounds)
                trial[:, part] = _hold_back(here[:, part], trial[:, part], weight, *limits)
            values, entries = system.linearize(trial, ids, window)
            evaluations += 1
            # The next step, with the old factors, must be shorter. This needs no row scales.
            next_step = factors.solve(values[:, part, None])[:, :, 0]
            next_length = np.linalg.norm(next_step * weight, axis=1)
            contracts = next_length <= np.maximum((1 - damping / 10) * length, _NOISE)
            contracts |= is_bent & np.isfinite(next_length)  # The old factors say nothing there.
            if (contracts | ~going).all():
                break
            damping[~contracts] /= 3
        going &= contracts
        z[active[going]] = trial[going]
        if (
            span is None
            and (faded := going & (_largest(trial[:, part]) < _FADED * first[active])).any()
        ):
            # A solution of all zeros, as of an empty vessel, has no size to be accurate against.
            trial[:, part] = 0.0
            faded &= ~system.values(trial, ids)[:, part].any(axis=1)
            z[active[faded]], solved[active[faded]], going[faded] = trial[faded], True, False
        near = going & ~is_bent & (next_length**2 < tolerance * length)
        z[active[near], part] -= next_step[near]
        solved[active[near]], going[near] = True, False
        active, values, entries = active[going], values[going], entries[going]
        if not len(active):
            break
    return z, solved


def _largest(states: Floats) -> Floats:
    return np.asarray(np.abs(states).max(axis=1))


def _hold_back(now: Floats, trial: Floats, weight: Floats, lower: Floats, upper: Floats) -> Floats:
    """Go only most of the way to a bound, unless the state has all but reached it already."""
    target = np.clip(trial, lower, upper)
    crosses = (target != trial) & (np.abs(target - now) * weight > _ON_THE_BOUND)
    return np.where(crosses, now + _TO_THE_BOUND * (target - now), trial)
