"""What IPOPT found, in Pyomo's terms: a results object, values and multipliers."""

import functools
import re
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults

from pyestim.compat.plugin.model_program import ModelProgram
from pyestim.optimize.nlp.ipopt import IN_PLAIN_WORDS, IpoptResult
from pyestim.support.arrays import Floats
from pyestim.support.errors import listing

_STATUS, _CONDITION = pyo.SolverStatus, pyo.TerminationCondition
_SOLVED = (_STATUS.ok, _CONDITION.optimal, SolutionStatus.optimal)
_FAILED = (_STATUS.error, _CONDITION.internalSolverError, SolutionStatus.error)
_OUT_OF_TIME = (_STATUS.warning, _CONDITION.maxTimeLimit, SolutionStatus.stoppedByLimit)
_VERDICTS = {
    "Solve_Succeeded": _SOLVED,
    "Solved_To_Acceptable_Level": _SOLVED,
    "Feasible_Point_Found": _SOLVED,
    "Infeasible_Problem_Detected": (
        _STATUS.warning, _CONDITION.infeasible, SolutionStatus.infeasible,
    ),
    "Diverging_Iterates": (_STATUS.warning, _CONDITION.unbounded, SolutionStatus.unbounded),
    "Maximum_Iterations_Exceeded": (
        _STATUS.warning, _CONDITION.maxIterations, SolutionStatus.stoppedByLimit,
    ),
    "Maximum_CpuTime_Exceeded": _OUT_OF_TIME,
    "Maximum_WallTime_Exceeded": _OUT_OF_TIME,
    "Not_Enough_Degrees_Of_Freedom": (_STATUS.warning, _CONDITION.other, SolutionStatus.other),
}  # fmt: skip
# Scripts look for these words of IPOPT's in the message.
_SUCCESSES = {
    "Solve_Succeeded": "Optimal Solution Found",
    "Solved_To_Acceptable_Level": "Solved To Acceptable Level.",
}
MULTIPLIER_SUFFIXES = ("dual", "ipopt_zL_out", "ipopt_zU_out", "rc")


@functools.cache
def ipopt_version() -> tuple[int, ...]:
    """From the header in the CasADi wheel; every supported wheel has some 3.14."""
    header = Path(ca.__file__).parent / "include" / "coin-or" / "IpoptConfig.h"
    text = header.read_text() if header.exists() else ""
    found = re.search(r'VERSION\s+"(\d+)\.(\d+)\.(\d+)', text)
    return (*(map(int, found.groups()) if found else (3, 14, 0)), 0)


def is_solved(outcome: IpoptResult) -> bool:
    return _VERDICTS.get(outcome.status) is _SOLVED


def make_results(program: ModelProgram, outcome: IpoptResult, seconds: float) -> Any:
    """The results object, so far without a solution."""
    results = SolverResults()
    solver, problem = results.solver.add(), results.problem.add()
    solver.status, solver.termination_condition, _ = _VERDICTS.get(outcome.status, _FAILED)
    version = ".".join(map(str, ipopt_version()[:3]))
    solver.message = f"Ipopt {version}: {_in_words(program, outcome)}"
    solver.name, solver.time, solver.iterations = "pyestim.ipopt", seconds, outcome.iterations
    problem.number_of_variables = len(program.variables)
    problem.number_of_constraints = len(program.constraints)
    problem.number_of_objectives = int(program.objective is not None)
    if program.objective is not None:
        problem.sense = program.objective.sense
        if solver.status == _STATUS.ok:
            side = "upper_bound" if program.sign > 0 else "lower_bound"
            setattr(problem, side, program.sign * outcome.objective)
    return results


def _in_words(program: ModelProgram, outcome: IpoptResult) -> str:
    if outcome.status in _SUCCESSES:
        return _SUCCESSES[outcome.status]
    words = f"{outcome.status}: {IN_PLAIN_WORDS.get(outcome.status, 'it stopped with an error')}."
    if program.contradictions:
        names = listing(c.name for c in program.contradictions)
        return f"{words} No values of the unfixed variables can satisfy {names}."
    if outcome.status == "Invalid_Number_Detected" and (broken := program.unevaluable(outcome.x)):
        return f"{words} Give initial values at which {listing(c.name for c in broken)} is finite."
    return words


def _multipliers(program: ModelProgram, outcome: IpoptResult) -> dict[str, list[tuple[Any, float]]]:
    """By suffix. Each is the slope of the optimal objective in a limit, whatever the sense."""
    duals = {id(c): 0.0 for c in program.all_constraints}
    for constraint, multiplier in zip(program.constraints, outcome.multipliers, strict=False):
        duals[id(constraint)] -= program.sign * float(multiplier)
    by_bound = -outcome.bound_multipliers

    def by_variable(values: Floats, bounds: Floats) -> list[tuple[Any, float]]:
        triples = zip(program.variables, values.tolist(), np.isfinite(bounds), strict=False)
        return [(v, program.sign * value) for v, value, bounded in triples if bounded]

    return {
        "dual": [(c, duals[id(c)]) for c in program.all_constraints],
        "ipopt_zL_out": by_variable(np.maximum(by_bound, 0.0), program.lower),
        "ipopt_zU_out": by_variable(np.minimum(by_bound, 0.0), program.upper),
        "rc": by_variable(by_bound, np.zeros(len(by_bound))),
    }


def starting_multipliers(block: Any, program: ModelProgram) -> tuple[Floats, Floats]:
    """The multipliers of rows and bounds in the block's export suffixes, or zeros."""

    def exported(name: str, components: list[Any], size: int) -> Floats:
        suffix, values = block.component(name), np.zeros(size)
        if isinstance(suffix, pyo.Suffix) and suffix.active and suffix.export_enabled():
            values[: len(components)] = [suffix.get(c) or 0.0 for c in components]
        return -program.sign * values

    lower, upper = (exported(f"ipopt_z{s}_in", program.variables, len(program.start)) for s in "LU")
    return exported("dual", program.constraints, len(program.row_lower)), lower + upper


def load_outcome(block: Any, program: ModelProgram, outcome: IpoptResult) -> None:
    """Write the values to the variables, and the multipliers to the block's import suffixes."""
    StaleFlagManager.mark_all_as_stale()
    for variable, value in program.all_values(outcome.x):
        variable.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    if suffixes := dict(active_import_suffix_generator(block)):
        for name, pairs in _multipliers(program, outcome).items():
            if name in suffixes:
                suffixes[name].clear_all_values()
                suffixes[name].update(pairs)


def attach_outcome(
    results: Any, program: ModelProgram, outcome: IpoptResult, wanted: set[str]
) -> None:
    """Put the values and the `wanted` multipliers where `model.solutions.load_from` finds them."""
    solution, symbols = Solution(), SymbolMap()
    solution.status = _VERDICTS.get(outcome.status, _FAILED)[2]
    for k, (variable, value) in enumerate(program.all_values(outcome.x)):
        symbols.addSymbol(variable, f"v{k}")
        solution.variable[f"v{k}"] = {"Value": value}
    for name, pairs in _multipliers(program, outcome).items():
        for k, (component, value) in enumerate(pairs if name in wanted else ()):
            if name == "dual":
                symbols.addSymbol(component, f"c{k}")
                solution.constraint[f"c{k}"] = {"Dual": value}
            else:
                solution.variable[symbols.byObject[id(component)]][name] = value
    results.solution.insert(solution)
    results._smap, results._smap_id = symbols, id(symbols)
