"""Solves a small model as one CasADi graph, which is kept for the next model of its structure.

On a small model, calling back into NumPy costs several times what IPOPT does. The numbers are
parameters of the graph, so the solves that initialise one flowsheet serve all others like it.
"""

import functools
import os
import threading
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from pyestim.compat.plugin.model_program import ModelProgram
from pyestim.model import operators as ops
from pyestim.model.external import External
from pyestim.optimize.nlp.ipopt import IpoptResult, Scales, call_solver, ipopt_options, make_solver
from pyestim.support.arrays import Floats
from pyestim.support.interrupts import watching_signals

_MOST_NODES = 4000  # Beyond this, building the graph takes longer than a solve without it.


def is_small(program: ModelProgram) -> bool:
    """Whether `run_whole` can take it, and should."""
    calls = any(type(node[0]) is External for node in program.nodes)
    return len(program.nodes) <= _MOST_NODES and not (program.layout.n_lifted or calls)


@watching_signals(hold=True)
def run_whole(
    program: Any,
    start: Floats,
    scales: Scales,
    options: Mapping[str, Any],
    verbose: bool,
    multipliers: tuple[Floats, Floats],
) -> IpoptResult:
    """As `run_ipopt`, for a ModelProgram that `is_small`."""
    graph = _graph(program.nodes, program.operands, tuple(program.columns.tolist()))
    chosen = ipopt_options(options, verbose)
    # IPOPT reads and opens its files when it is set up, so such a solver serves only once.
    has_files = chosen.keys() & {"output_file", "option_file_name"} or os.path.exists("ipopt.opt")
    make = _solver.__wrapped__ if has_files else _solver
    solver = make(graph, tuple(chosen.items()), threading.get_ident())
    factors = np.append(1 / scales.rows, program.sign / scales.objective)
    numbers = np.concatenate([scales.variables, factors, program.constants[: graph.n_constants]])
    return call_solver(solver, program, start, scales, options, multipliers, p=numbers)


class _Graph:
    """The scaled NLP. Its parameters are the units of x, the factors of g and f, and constants."""

    def __init__(self, nodes: tuple[Any, ...], rows: tuple[int, ...], columns: tuple[int, ...]):
        n, m = len(columns), len(rows) - 1
        self.n_constants = max(0, -min([*rows, *(i for node in nodes for i in node[1:])]))
        x, p = ca.SX.sym("x", n), ca.SX.sym("p", n + m + 1 + self.n_constants)
        # A variable that no row uses has no column.
        variables = defaultdict(lambda: ca.SX(0), zip(columns, (x * p[:n]).elements(), strict=True))
        values = ops.translate(nodes, variables, p.elements()[n + m + 1 :])
        both = ca.vertcat(*(values[row] for row in rows)) * p[n : n + m + 1]
        g, f = ca.vertsplit(both, [0, m, m + 1])
        mode = ops.differentiation_mode(nodes)
        gradient, jacobian = ca.jacobian(f, x, mode).T, ca.jacobian(g, x, mode)
        weight, duals = ca.SX.sym("w"), ca.SX.sym("y", m)
        lagrangian = weight * gradient + ca.mtimes(jacobian.T, duals)
        hessian = ca.triu(ca.jacobian(lagrangian, x, {"allow_reverse": False}))
        self.nlp = {"x": x, "p": p, "f": f, "g": g}
        self.derivatives = {
            "grad_f": ca.Function("grad_f", [x, p], [f, ca.densify(gradient)]),
            "jac_g": ca.Function("jac_g", [x, p], [g, jacobian]),
            "hess_lag": ca.Function("hess_lag", [x, p, weight, duals], [hessian]),
        }


_graph = functools.lru_cache(maxsize=64)(_Graph)


@functools.lru_cache(maxsize=64)
def _solver(graph: _Graph, options: tuple[tuple[str, Any], ...], thread: int) -> Any:
    return make_solver(graph.nlp, graph.derivatives, dict(options))
