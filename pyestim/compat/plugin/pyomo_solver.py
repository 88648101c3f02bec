"""`SolverFactory("pyestim.ipopt")`: IPOPT in process, behind Pyomo's solver interface."""

import contextlib
import io
import logging
import re
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.common.errors import ApplicationError
from pyomo.core.base.block import BlockData
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.opt import OptSolver

from pyestim.compat.plugin import solver_results as answers
from pyestim.compat.plugin import watertap
from pyestim.compat.plugin.model_program import ModelProgram
from pyestim.compat.plugin.whole_model import is_small, run_whole
from pyestim.optimize.nlp.ipopt import HSL_SOLVERS, IpoptResult, plain_options, run_ipopt
from pyestim.support.errors import ArgumentError, FitError, ModelError, unknown_name

NAME, WATERTAP = "pyestim.ipopt", "ipopt-watertap"
_log = logging.getLogger("pyomo.solvers")

_KEYWORDS = (
    *("tee", "load_solutions", "logfile", "timelimit", "time_limit", "suffixes", "report_timing"),
    *("options", "solver_options", "options_string", "writer_config"),
    "raise_exception_on_nonoptimal_result",
)
# These concern the files of an executable, of which there are none.
_WITHOUT_EFFECT = (
    *("keepfiles", "solnfile", "working_dir", "solver_io", "io_options", "file_determinism"),
    *("symbolic_solver_labels", "skip_trivial_constraints", "export_nonlinear_variables"),
    *("export_defined_variables", "show_section_timing", "row_order", "column_order"),
    *("output_fixed_variable_bounds", "include_all_variable_bounds"),
    *("warmstart", "select", "available", "threads", "timer"),
)
_STUCK = (
    *("Infeasible_Problem_Detected", "Maximum_Iterations_Exceeded", "Diverging_Iterates"),
    *("Restoration_Failed", "Error_In_Step_Computation", "Search_Direction_Becomes_Too_Small"),
)


class RefusedOptionError(ArgumentError, ApplicationError):
    """Scripts that probe for a linear solver catch Pyomo's ApplicationError."""


class SolveError(FitError, ValueError):
    """Scripts catch the ValueError with which Pyomo refuses to load a failed solve."""


class InProcessIpopt(OptSolver):
    """Solves a continuous Pyomo model or block with the IPOPT that pyestim carries.

    Attributes:
        options: IPOPT's options.
        config: Defaults for the keywords of `solve`, as on Pyomo's newer interfaces.
    """

    def __init__(self, *, role: str = NAME, **keywords: Any) -> None:
        """`role` is the name under which it was asked for, and decides the defaults."""
        super().__init__(type=role, name=role)
        self._role = role
        self._capabilities = Bunch(linear=True, quadratic_objective=True, quadratic_constraint=True)
        for name in ("options", "solver_options"):
            self.options.update(_as_dict(keywords.get(name)))
        scales = role not in ("ipopt", WATERTAP)
        writer = Bunch(scale_model=scales, linear_presolve=role == "ipopt_v2")
        writer.update(_as_dict(keywords.get("writer_config")))
        self.config = Bunch(writer_config=writer, solver_options=Bunch())
        for name in ("tee", "load_solutions", "time_limit", "raise_exception_on_nonoptimal_result"):
            self.config[name] = keywords.get(name)

    def _get_version(self) -> tuple[int, ...]:
        return answers.ipopt_version()

    def set_options(self, options: Any) -> None:
        """Add options, from a mapping or from text such as "tol=1e-6 max_iter=50"."""
        self.options.update(_as_dict(options))

    def has_linear_solver(self, linear_solver: str) -> bool:
        """Whether IPOPT would really use it, and not MUMPS in its place."""
        if linear_solver in HSL_SOLVERS and "hsllib" not in self.options:
            return False
        model = pyo.ConcreteModel()
        model.x = pyo.Var(bounds=(0, 2))
        model.cost = pyo.Objective(expr=(model.x - 1) ** 2)
        try:
            results = self.solve(model, options={"linear_solver": linear_solver})
        except (RefusedOptionError, SolveError):
            return False
        return bool(pyo.check_optimal_termination(results))

    def solve(self, model: Any, **keywords: Any) -> Any:
        """Solve, load the last point unless `load_solutions=False`, and return SolverResults."""
        began = time.perf_counter()
        if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
            raise ModelError(
                f"solve() cannot take this {type(model).__name__}. Give a ConcreteModel, an "
                "instance of an AbstractModel, or one block of either."
            )
        for name in keywords.keys() - {*_KEYWORDS, *_WITHOUT_EFFECT}:
            raise unknown_name("keyword", name, _KEYWORDS, "solve")
        given = Bunch()
        for source in (self.config, keywords):
            given.update({name: value for name, value in source.items() if value is not None})
        options = self._options_for(keywords, given.timelimit or given.time_limit)
        writer = {**_as_dict(self.config.writer_config), **_as_dict(keywords.get("writer_config"))}
        patterns = [*dict(active_import_suffix_generator(model)), *(given.suffixes or ())]
        wanted = {s for s in answers.MULTIPLIER_SUFFIXES if any(re.match(p, s) for p in patterns)}

        program = ModelProgram(model, presolve=bool(writer.get("linear_presolve")) and not wanted)
        with _logging_to(given.logfile, bool(given.tee)) as verbose:
            is_scaled = bool(writer.get("scale_model"))
            outcome = _run(model, program, options, is_scaled, verbose, self._role)
        results = answers.make_results(program, outcome, time.perf_counter() - began)
        if given.report_timing:
            print(f"{results.solver.time:.2f} seconds to compile and solve")

        status, message = results.solver.status, results.solver.message
        load = given.load_solutions is None or given.load_solutions
        unloadable = load and status == pyo.SolverStatus.error and self._role != "ipopt_v2"
        if unloadable or (given.raise_exception_on_nonoptimal_result and status != "ok"):
            raise SolveError(
                f"The solve of {model.name} failed, so nothing was loaded. {message} tee=True "
                "shows the log, and load_solutions=False returns the results.",
                outcome.status,
            )
        if load and status != pyo.SolverStatus.ok:
            _log.warning("The solve of %s did not reach an optimum. %s", model.name, message)
        if not program.contradictions:
            if load:
                answers.load_outcome(model, program, outcome)
            else:
                answers.attach_outcome(results, program, outcome, wanted)
        return results

    def _options_for(self, keywords: dict[str, Any], seconds: float | None) -> dict[str, Any]:
        # A value just outside its bounds would break the next solve, or a logarithm.
        options: dict[str, Any] = {"honor_original_bounds": "yes"}
        options |= watertap.DEFAULTS if self._role == WATERTAP else {}
        given = (keywords.get(name) for name in ("options", "solver_options", "options_string"))
        for source in (self.options, self.config.solver_options, *given):
            options.update(plain_options(_as_dict(source)))
        return {**options, "max_wall_time": seconds} if seconds else options


def _as_dict(options: Any) -> dict[str, Any]:
    if isinstance(options, str):
        return dict(OptSolver._options_string_to_dict(options))
    return {} if options is None else dict(options.items())


def _run(
    model: Any,
    program: ModelProgram,
    options: dict[str, Any],
    scale: bool,
    verbose: bool,
    role: str,
) -> IpoptResult:
    multipliers = answers.starting_multipliers(model, program)
    if program.contradictions:
        return IpoptResult("Infeasible_Problem_Detected", 0, program.start, np.nan, *multipliers)
    if not len(program.start):
        cost = program.values(program.start)[0]
        status = "Solve_Succeeded" if np.isfinite(cost) else "Invalid_Number_Detected"
        return IpoptResult(status, 0, program.start, cost, *multipliers)
    scales = program.scales(model, scale or options.get("nlp_scaling_method") == "user-scaling")
    if role == WATERTAP:
        options, scales = watertap.adapted(program, options, scales)
    if "output_file" in options:  # Its level would follow the screen's, which may be silent.
        options = {"file_print_level": options.get("print_level", 5), **options}
    if not verbose:
        options = {**options, "print_level": 0}
    run = run_whole if is_small(program) else run_ipopt
    try:
        outcome = run(program, program.start, scales, options, verbose, multipliers)
    except ArgumentError as error:
        raise RefusedOptionError(str(error)) from None
    if program.objective is not None or outcome.status not in _STUCK or "output_file" in options:
        return outcome

    # Any solution of the equations will do, and from the crude guesses of an initialisation
    # routine, whether Newton steps find one is down to luck.
    relative = replace(scales, variables=np.fmax(np.abs(program.start), scales.variables))
    for words, units, extra in (
        ("by minimising the violation of the constraints", scales, {"start_with_resto": "yes"}),
        ("with the variables scaled by their initial values", relative, {}),
    ):
        if verbose:
            print(f"\npyestim starts again, {words}.\n")
        again = run(program, program.start, units, {**options, **extra}, verbose, multipliers)
        if answers.is_solved(again):
            return again
    return outcome


class _Copy(io.StringIO):
    """Keeps what is written, and passes it on to a stream if there is one."""

    def __init__(self, stream: Any) -> None:
        super().__init__()
        self._stream = stream

    def write(self, text: str) -> int:
        if self._stream is not None:
            self._stream.write(text)
        return super().write(text)


@contextlib.contextmanager
def _logging_to(logfile: Any, tee: bool) -> Iterator[bool]:
    """Send IPOPT's log where it is wanted, and say whether it is wanted at all."""
    if logfile is None:
        yield tee
        return
    with contextlib.redirect_stdout(_Copy(sys.stdout if tee else None)) as log:
        try:
            yield True
        finally:
            Path(logfile).write_text(log.getvalue())


pyo.SolverFactory.register(NAME, "IPOPT in process, from pyestim")(InProcessIpopt)
