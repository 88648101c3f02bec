"""Compare what pyestim makes of a case with the reference."""

import traceback
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np

import pyestim

from .layouts import parameter_name, trajectory_name
from .reference import solve
from .writing import experiments

RIGHT, WARNED, REFUSED, WRONG, CRASHED = VERDICTS = (
    "right",
    "warned",
    "refused",
    "wrong in silence",
    "crashed",
)
FIT_ON_OWN_MESH = "fit on the user's mesh"
CURVE_TOLERANCE = 1e-3  # of a state's range
# For an estimate, in standard errors; and for a standard error, relative to it.
FIT_TOLERANCES = (0.1, 0.03)
OWN_MESH_TOLERANCES = (0.35, 0.1)


@dataclass(frozen=True)
class Outcome:
    task: str
    verdict: str
    message: str = ""

    @property
    def as_promised(self):
        """Only a mesh that the user chose is an excuse for a warning."""
        return self.verdict == RIGHT or (self.verdict, self.task) == (WARNED, FIT_ON_OWN_MESH)

    def __str__(self):
        return f"{self.task}: {self.verdict}. {self.message}".strip()


def judge(case):
    """An outcome for each thing that is asked of pyestim."""
    answer = solve(case)
    mesh = "refine" if case.style.scheme else None
    tasks = {
        "simulate": partial(curve_fault, mesh=mesh),
        "fit": partial(fit_fault, mesh=mesh, tolerances=FIT_TOLERANCES),
    }
    if case.style.scheme:
        tasks[FIT_ON_OWN_MESH] = partial(fit_fault, mesh=None, tolerances=OWN_MESH_TOLERANCES)
    return [attempt(task, partial(fault, case, answer)) for task, fault in tasks.items()]


def worst(outcomes):
    return max((outcome.verdict for outcome in outcomes), key=VERDICTS.index)


def attempt(task, find_fault):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fault = find_fault()
        except pyestim.PyestimError as error:
            return Outcome(task, REFUSED, f"{type(error).__name__}: {error}")
        except Exception:
            return Outcome(task, CRASHED, traceback.format_exc(limit=-3))
    for warning in caught:
        if is_about_mesh(warning):
            return Outcome(task, WARNED, f"{fault or 'The numbers are right.'} {warning.message}")
    return Outcome(task, WRONG, fault) if fault else Outcome(task, RIGHT)


def is_about_mesh(warning):
    """Doubts about the residuals blame the user's model or data, so they excuse nothing."""
    text = str(warning.message)
    ours = issubclass(warning.category, pyestim.PyestimWarning)
    return ours and "mesh" in text and not text.startswith("The standard errors are in doubt")


def curve_fault(case, answer, mesh):
    """What is wrong with `simulate` at the true parameters, or None."""
    style, initial = case.style, case.equations.initial
    truth = case.equations.truth
    theta = {parameter_name(style.parameters, name): truth[name] for name in answer.unknowns}
    names = [trajectory_name(style, state) for state in initial]
    first = experiments(case, answer)[0]  # The fit checks all runs.
    table = pyestim.simulate(first, names, theta=theta, at=case.times, mesh=mesh)
    curves = table["predicted"].to_numpy().reshape(len(names), -1)
    for state, curve, right in zip(initial, curves, answer.curves[0], strict=True):
        off = np.abs(curve - right).max() / np.ptp([initial[state], *right])
        if not off <= CURVE_TOLERANCE:  # NaN is wrong too.
            return f"{state} is off by {off:.2g} of its range."
    return None


def fit_fault(case, answer, mesh, tolerances):
    """What is wrong with the estimates or their errors, or None."""
    fit = pyestim.fit(experiments(case, answer), mesh=mesh)
    names = [parameter_name(case.style.parameters, name) for name in answer.unknowns]
    shift = np.abs((fit.theta[names].to_numpy() - answer.estimates) / answer.errors).max()
    misfit = np.abs(fit.stderr()[names].to_numpy() / answer.errors - 1).max()
    if shift <= tolerances[0] and misfit <= tolerances[1]:
        return None
    return f"The estimates are off by {shift:.3g} standard errors, and the errors by {misfit:.1%}."
