"""Runs the IPOPT of the CasADi wheel, in process, on a program given by NumPy callbacks."""

import contextlib
import functools
import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import casadi as ca
import numpy as np

from pyestim.support.arrays import Floats, Indices, sum_by
from pyestim.support.budget import spend
from pyestim.support.errors import ArgumentError, warn
from pyestim.support.interrupts import watching_signals

_WORK_OF_ITERATION, _WORK_OF_VARIABLE = 2000, 20
HSL_SOLVERS = ("ma27", "ma57", "ma77", "ma86", "ma97")
# Options of the executable's AMPL front end, with their equivalents in IPOPT itself.
_FRONT_END = {"outlev": "print_level", "maxit": "max_iter"}
_FRONT_END_ONLY = ("halt_on_ampl_error", "wantsol", "solver")

IN_PLAIN_WORDS = {
    "Solve_Succeeded": "it found an optimum",
    "Solved_To_Acceptable_Level": "it found an optimum, to its looser tolerance only",
    "Feasible_Point_Found": "it solved the equations",
    "Infeasible_Problem_Detected": "it found no point that satisfies the constraints and bounds",
    "Search_Direction_Becomes_Too_Small": "its steps became too small to make progress",
    "Diverging_Iterates": "variables grew without limit",
    "Maximum_Iterations_Exceeded": "it ran out of iterations",
    "Maximum_CpuTime_Exceeded": "it ran out of time",
    "Maximum_WallTime_Exceeded": "it ran out of time",
    "Restoration_Failed": "it could not get back to a point that satisfies the constraints",
    "Error_In_Step_Computation": "the equations became singular",
    "Not_Enough_Degrees_Of_Freedom": "there are more equations than variables",
    "Invalid_Number_Detected": "the model or a derivative of it could not be evaluated",
}


class Program(Protocol):
    """Minimise f(x) with lower <= x <= upper and row_lower <= g(x) <= row_upper.

    Patterns are (rows, columns) and may repeat an entry. The Hessian's has each pair of
    variables in one of its two orders.
    """

    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats

    @property
    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        """Of g."""

    @property
    def hessian_pattern(self) -> tuple[Indices, Indices]:
        """Of the Lagrangian."""

    def values(self, x: Floats) -> tuple[float, Floats]:
        """f and g."""

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """The gradient of f, and the entries of the Jacobian of g."""

    def hessian(self, x: Floats, weight: float, multipliers: Floats) -> Floats:
        """The entries of the Hessian of weight·f + multipliers·g."""


@dataclass(frozen=True)
class Scales:
    """Typical sizes. IPOPT sees each quantity divided by its own."""

    variables: Floats
    rows: Floats
    objective: float


@dataclass(frozen=True)
class IpoptResult:
    """Where IPOPT stopped, unscaled. At an optimum, ∇f + Jᵀ·multipliers + bound_multipliers = 0."""

    status: str
    iterations: int
    x: Floats
    objective: float
    multipliers: Floats
    bound_multipliers: Floats


class _Callback(ca.Callback):
    """A CasADi function that is computed in NumPy."""

    def __init__(
        self, name: str, sizes: list[int], results: list[Any], compute: Callable[..., Any]
    ) -> None:
        super().__init__()
        self._sizes, self._results, self._compute = sizes, results, compute
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._sizes)

    def get_n_out(self) -> int:
        return len(self._results)

    def get_sparsity_in(self, i: int) -> Any:
        return ca.Sparsity.dense(self._sizes[i], 1)

    def get_sparsity_out(self, i: int) -> Any:
        return self._results[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        arrays = [
            np.frombuffer(buffer) if buffer is not None and size else np.zeros(size)
            for buffer, size in zip(arguments, self._sizes, strict=True)
        ]
        for buffer, value in zip(results, self._compute(*arrays), strict=True):
            if buffer is not None and len(buffer):
                np.frombuffer(buffer)[:] = value
        return 0


def _compress(rows: Indices, columns: Indices, height: int, width: int) -> tuple[Any, Indices]:
    """CasADi's column-major pattern, and which of its entries each given one is."""
    keys, entry = np.unique(columns.astype(np.int64) * height + rows, return_inverse=True)
    starts = np.searchsorted(keys, np.arange(width + 1) * height)
    return ca.Sparsity(height, width, starts.tolist(), (keys % max(height, 1)).tolist()), entry


def run_ipopt(
    program: Program,
    start: Floats,
    scales: Scales,
    options: Mapping[str, Any],
    verbose: bool = False,
    multipliers: tuple[Floats, Floats] | None = None,
) -> IpoptResult:
    """Solve from `start`, and from the multipliers of rows and bounds if they are given."""
    with watching_signals(hold=True) as raised:
        chosen = ipopt_options(options, verbose)
        solver, _callbacks = _solver_for(program, len(start), scales, chosen, raised)
        return call_solver(solver, program, start, scales, options, multipliers)


def _solver_for(
    program: Program, n: int, scales: Scales, options: dict[str, Any], raised: list[BaseException]
) -> tuple[Any, list[_Callback]]:
    """The callbacks must outlive the solve. They end it soon once anything has been `raised`."""
    m = len(program.row_lower)
    unit, row_unit, f_unit = scales.variables, scales.rows, scales.objective
    (rows, columns), (first, second) = program.jacobian_pattern, program.hessian_pattern
    jacobian_shape, jacobian_entry = _compress(rows, columns, m, n)
    upper_half = (np.minimum(first, second), np.maximum(first, second))
    hessian_shape, hessian_entry = _compress(*upper_half, n, n)
    jacobian_unit, hessian_unit = unit[columns] / row_unit[rows], unit[first] * unit[second]

    @functools.lru_cache(maxsize=1)
    def values(key: bytes) -> tuple[float, Floats]:
        f, g = program.values(np.frombuffer(key) * unit)
        return f / f_unit, g / row_unit

    @functools.lru_cache(maxsize=1)
    def derivatives(key: bytes) -> tuple[Floats, Floats]:
        gradient, entries = program.derivatives(np.frombuffer(key) * unit)
        summed = sum_by(jacobian_entry, entries * jacobian_unit, jacobian_shape.nnz())
        return gradient * unit / f_unit, summed

    def hessian(x: Floats, _: Floats, weight: Floats, duals: Floats) -> list[Floats]:
        spend(_WORK_OF_ITERATION + _WORK_OF_VARIABLE * n)
        entries = program.hessian(x * unit, weight[0] / f_unit, duals / row_unit)
        return [sum_by(hessian_entry, entries * hessian_unit, hessian_shape.nnz())]

    def callback(name: str, sizes: list[int], results: list[Any], compute: Any) -> _Callback:
        def guarded(*arrays: Floats) -> Any:
            # CasADi would print an exception and go on, so it is carried past the solver.
            try:
                if not raised:
                    with np.errstate(all="ignore"):
                        return compute(*arrays)
            except BaseException as error:
                raised.append(error)
            return [np.nan] * len(results)

        return _Callback(name, sizes, results, guarded)

    def with_derivative(k: int) -> Any:
        return lambda x, _: (values(x.tobytes())[k], derivatives(x.tobytes())[k])

    scalar, per_row, per_variable = (ca.Sparsity.dense(k, 1) for k in (1, m, n))
    both = callback("f_g", [n], [scalar, per_row], lambda x: values(x.tobytes()))
    settings = {
        "grad_f": callback("grad_f", [n, 0], [scalar, per_variable], with_derivative(0)),
        "jac_g": callback("jac_g", [n, 0], [per_row, jacobian_shape], with_derivative(1)),
        "hess_lag": callback("hess_lag", [n, 0, 1, m], [hessian_shape], hessian),
    }
    x = ca.MX.sym("x", n)
    f, g = both(x)
    return make_solver({"x": x, "f": f, "g": g}, settings, options), [both, *settings.values()]


def call_solver(
    solver: Any,
    program: Program,
    start: Floats,
    scales: Scales,
    options: Mapping[str, Any],
    multipliers: tuple[Floats, Floats] | None,
    **more: Floats,
) -> IpoptResult:
    """Run a CasADi solver whose variables, rows and objective are in units of `scales`."""
    unit, row_unit, f_unit = scales.variables, scales.rows, scales.objective
    arguments = {
        "x0": start / unit,
        "lbx": program.lower / unit,
        "ubx": program.upper / unit,
        "lbg": program.row_lower / row_unit,
        "ubg": program.row_upper / row_unit,
    }
    if multipliers is not None:
        arguments["lam_g0"] = multipliers[0] * row_unit / f_unit
        arguments["lam_x0"] = multipliers[1] * unit / f_unit
    result = solver(**arguments, **more)
    stats = solver.stats()
    if stats["return_status"] == "Invalid_Option":
        raise _bad_options(options, "")
    if stats["return_status"] in ("NonIpopt_Exception_Thrown", "User_Requested_Stop"):
        raise KeyboardInterrupt  # CasADi ends the solve this way on Ctrl-C.
    return IpoptResult(
        stats["return_status"],
        stats.get("iter_count", 0),
        result["x"].full().ravel() * unit,
        float(result["f"]) * f_unit,
        result["lam_g"].full().ravel() * f_unit / row_unit,
        result["lam_x"].full().ravel() * f_unit / unit,
    )


def make_solver(nlp: dict[str, Any], derivatives: dict[str, Any], options: dict[str, Any]) -> Any:
    """CasADi's interface to IPOPT, given the result of `ipopt_options`."""
    settings = {
        **derivatives,
        **dict.fromkeys(["print_time", "calc_lam_p", "show_eval_warnings", "inputs_check"], False),
        "no_nlp_grad": True,
        "ipopt": options,
    }
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said):
            return ca.nlpsol("pyestim", "ipopt", nlp, settings)
    except (RuntimeError, NotImplementedError) as error:
        if options.keys() <= {"sb", "print_level"}:
            raise
        reason = said.getvalue().strip().split("\n\n")[0] or str(error).split(": ", 2)[-1]
        raise _bad_options(options, reason.strip().splitlines()[-1]) from None


def _bad_options(options: Mapping[str, Any], reason: str) -> ArgumentError:
    given = {name: value for name, value in options.items() if name != "sb"}
    return ArgumentError(
        f"IPOPT refused one of its options. {reason} See IPOPT's list of options for the names and "
        f"values that it takes. It was given {given}."
    )


def plain_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options that were written for the executable, as the library takes them."""
    named = ((str(name).removeprefix("OF_"), value) for name, value in options.items())
    kept = ((name, v) for name, v in named if name not in _FRONT_END_ONLY and v is not None)
    return {_FRONT_END.get(name, name): _typed(value) for name, value in kept}


def ipopt_options(options: Mapping[str, Any], verbose: bool) -> dict[str, Any]:
    """All that IPOPT is to be told, without what this build of it cannot do."""
    chosen = {"sb": "yes", "print_level": 5 if verbose else 0, **plain_options(options)}
    if chosen.get("nlp_scaling_method") == "user-scaling":
        chosen["nlp_scaling_method"] = "none"  # The scales are applied before IPOPT sees anything.
    if "hsllib" not in chosen:
        if str(chosen.get("linear_solver")).lower() in HSL_SOLVERS:
            _warn_of_hsl()
            chosen["linear_solver"] = "mumps"
        if chosen.get("linear_system_scaling") == "mc19":  # also part of HSL
            _warn_of_hsl()
            del chosen["linear_system_scaling"]
    return chosen


@functools.cache
def _warn_of_hsl() -> None:
    warn(
        "An HSL linear solver was asked for, but pyestim's IPOPT has none built in, so MUMPS is "
        "used. To use HSL, give the path of its library as the option `hsllib`."
    )


def _typed(value: Any) -> Any:
    """Pyomo scripts give options as text, and counts such as 1e4 as floats."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    try:
        number = float(value)
    except (TypeError, ValueError):
        return str(value)
    return int(number) if number.is_integer() and abs(number) < 2**31 else number
