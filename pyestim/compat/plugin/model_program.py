"""Any continuous Pyomo block as a program for IPOPT."""

import functools
import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.suffix import SuffixFinder

from pyestim.compat.plugin.presolve import presolve
from pyestim.frontend.contents import refuse_if_unsupported
from pyestim.frontend.rows import Rows, read_variables, record_constraints
from pyestim.frontend.tape import Tape
from pyestim.model.partition import incidence
from pyestim.model.shapes import Layout, lay_out
from pyestim.model.system import System
from pyestim.optimize.nlp.ipopt import Scales
from pyestim.support.arrays import Floats, Indices, sum_by
from pyestim.support.errors import ModelError, listing

_ONLY = np.zeros(1, dtype=np.intp)
_MOST_CACHED_NODES = 50_000


class ModelProgram:
    """An `ipopt.Program` that minimises `sign` times the block's objective.

    Its variables are `variables` and its rows `constraints`, each followed by the lifted ones.
    """

    def __init__(self, block: Any, presolve: bool = False) -> None:
        """With `presolve`, linear equations of one or two variables are settled, with no dual."""
        self.all_constraints, self.objective = _active_parts(block)
        self.sign = 1.0 if self.objective is None or self.objective.is_minimizing() else -1.0
        # Each eliminated variable, as a factor times another plus an offset.
        self.eliminated: list[tuple[Any, float, Any, float]] = []
        self._idle: list[tuple[Any, float]] = []  # those that stay, but are then in no row
        tape = Tape()
        rows = self._record(tape, self.all_constraints)
        values, lower, upper = read_variables(self.variables)
        if presolve and not rows.contradictions and (found := self._presolve(tape, rows)):
            rows, (values, lower, upper) = found
        layout = self.layout
        zeros = np.zeros(layout.n_lifted)
        self.lower, self.upper = np.append(lower, zeros - np.inf), np.append(upper, zeros + np.inf)
        self.row_lower, self.row_upper = np.append(rows.lower, zeros), np.append(rows.upper, zeros)
        self.contradictions = [
            *rows.contradictions,
            *(self.variables[k] for k in np.flatnonzero(lower > upper)),
            *(rows.sources[k] for k in np.flatnonzero(self.row_lower > self.row_upper)),
        ]
        # As with IPOPT's executable, a variable without a value starts from zero.
        self.start = np.append(np.where(np.isnan(values), 0.0, values), zeros)
        if layout.n_lifted:
            with np.errstate(all="ignore"):
                self.start = self.system.settle_lifted(self.start[None], _ONLY)[0]

    def _record(self, tape: Tape, constraints: list[Any]) -> Rows:
        rows = record_constraints(tape, constraints)
        try:
            cost = tape.operand(tape.record(0 if self.objective is None else self.objective.expr))
        except ModelError as error:
            raise ModelError(f"in the objective {self.objective.name}, {error}") from None
        self.constraints, self.constants = rows.sources, np.array(tape.constants)
        self.nodes, self.operands = tuple(tape.nodes), (*rows.operands, cost)
        arrange = _layout_and_columns if len(tape.nodes) > _MOST_CACHED_NODES else _recall_layout
        self.layout, self.columns = layout, columns = arrange(self.nodes, self.operands)
        self.variables = [tape.variables[c] for c in columns[: len(columns) - layout.n_lifted]]
        return rows

    def _presolve(self, first: Tape, rows: Rows) -> tuple[Rows, Floats] | None:
        """Record it again without what can be eliminated; gives the new starts and bounds too."""
        variables, equality = first.variables, np.array(rows.equality, dtype=bool)
        found = presolve(self.layout, self.constants, equality, *read_variables(variables))
        if not found.rows:
            return None
        tape, used_up = Tape(), {id(rows.sources[row]) for row in found.rows}
        for column, (factor, kept, offset) in found.columns.items():
            other = None if kept < 0 else variables[kept]
            self.eliminated.append((variables[column], factor, other, offset))
            tape.substitute(variables[column], offset if other is None else factor * other + offset)
        rows = self._record(tape, [c for c in self.all_constraints if id(c) not in used_up])
        columns = {id(variable): column for column, variable in enumerate(variables)}
        present = [columns[id(variable)] for variable in self.variables]
        starts = np.clip(np.nan_to_num(found.start), found.lower, found.upper)
        idle = {kept for _, kept, _ in found.columns.values()} - {-1, *present}
        self._idle = [(variables[column], float(starts[column])) for column in idle]
        return rows, np.array([found.start, found.lower, found.upper])[:, present]

    def all_values(self, x: Floats) -> list[tuple[Any, float]]:
        """Each variable of the block with its value, including the eliminated ones."""
        pairs = [*zip(self.variables, x.tolist(), strict=False), *self._idle]
        known = {id(variable): value for variable, value in pairs}
        for variable, factor, other, offset in self.eliminated:
            value = factor * known.get(id(other), 0.0) + offset
            # Round-off must not take it outside its bounds, where a logarithm may wait.
            low, high = variable.bounds
            value = value if low is None else max(value, low)
            pairs.append((variable, value if high is None else min(value, high)))
        return pairs

    @functools.cached_property
    def system(self) -> System:
        """The rows, with the objective last."""
        count = len(self.constraints)
        row_order = np.append(np.delete(np.arange(self.layout.n_rows), count), count)
        return System(self.layout, self.constants[None], row_order, self.columns)

    @functools.cached_property
    def _split(self) -> int:
        return int(np.searchsorted(self.system.jacobian_rows, self.system.n_rows - 1))

    @property
    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        return self.system.jacobian_rows[: self._split], self.system.jacobian_columns[: self._split]

    @property
    def hessian_pattern(self) -> tuple[Indices, Indices]:
        return self.system.hessian_pattern

    def values(self, x: Floats) -> tuple[float, Floats]:
        rows = self.system.values(x[None], _ONLY)[0]
        return self.sign * float(rows[-1]), rows[:-1]

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        entries, split = self.system.linearize(x[None], _ONLY)[1][0], self._split
        gradient = sum_by(self.system.jacobian_columns[split:], entries[split:], len(x))
        return self.sign * gradient, entries[:split]

    def hessian(self, x: Floats, weight: float, multipliers: Floats) -> Floats:
        weights = np.append(multipliers, self.sign * weight)
        return self.system.hessian(x[None], _ONLY, weights[None])[0]

    def scales(self, block: Any, from_suffixes: bool) -> Scales:
        """The reciprocals of the `scaling_factor` suffixes, or ones."""
        variables, rows, objective = np.ones(len(self.start)), np.ones(len(self.row_lower)), 1.0
        n, m = len(self.variables), len(self.constraints)
        variables[n:] = rows[m:] = np.fmax(np.abs(self.start[n:]), 1.0)
        if from_suffixes:
            # The second finds the factors of what a temporary block only refers to.
            finders = [SuffixFinder("scaling_factor", None, top) for top in (block, None)]
            variables[:n] = [_typical_size(v, finders) for v in self.variables]
            rows[:m] = [_typical_size(c, finders) for c in self.constraints]
            if self.objective is not None:
                objective = _typical_size(self.objective, finders)
        return Scales(variables, rows, objective)

    @np.errstate(all="ignore")
    def capped_slopes(self, scales: Scales, most: float, least: float, every: bool) -> Floats:
        """Sizes of the rows at which no scaled slope is above `most`, as in WaterTAP's solver.

        A row keeps any scaling factor of its own, unless `every` one is to be scaled so.
        """
        (rows, columns), steepest = self.jacobian_pattern, np.zeros(len(self.row_lower))
        slopes = np.abs(self.derivatives(self.start)[1])
        np.fmax.at(steepest, rows, slopes * scales.variables[columns])
        finder, sizes = SuffixFinder("scaling_factor", None), scales.rows.copy()
        direct = [k for k, c in enumerate(self.constraints) if every or finder.find(c) is None]
        sizes[direct] = np.clip(steepest[direct] / most, 1.0, 1 / least)
        return sizes

    @np.errstate(all="ignore")
    def unevaluable(self, x: Floats) -> list[Any]:
        """The constraints and objective whose value or slope at `x` is not finite."""
        values, entries = self.system.linearize(x[None], _ONLY)
        broken = ~np.isfinite(values + self.system.sum_rows(entries))[0]
        found = [c for c, bad in zip(self.constraints, broken, strict=False) if bad]
        return [*found, self.objective] if broken[-1] else found


def _layout_and_columns(nodes: tuple[Any, ...], rows: tuple[int, ...]) -> tuple[Layout, Indices]:
    """The layout, and the columns that its rows use: `0 * x` leaves x on the tape alone."""
    layout = lay_out(nodes, rows)
    return layout, np.unique(incidence(layout).indices).astype(np.intp)


# Initialisation solves a few structures again and again, with other numbers.
_recall_layout = functools.lru_cache(maxsize=64)(_layout_and_columns)


def _active_parts(block: Any) -> tuple[list[Any], Any]:
    """The constraints and the objective that Pyomo would write for a solver."""
    found: dict[Any, dict[int, Any]] = {pyo.Constraint: {}, pyo.Objective: {}}
    for part in block.block_data_objects(active=True):
        for component in part.component_objects(active=True, descend_into=False):
            if component.ctype in found:
                # By id, because a Reference repeats its target.
                found[component.ctype].update((id(m), m) for m in component.values() if m.active)
            else:
                refuse_if_unsupported(component)
    objectives = list(found[pyo.Objective].values())
    if len(objectives) > 1:
        raise ModelError(
            f"The model has {len(objectives)} active objectives: "
            f"{listing(o.name for o in objectives)}. Deactivate all but one."
        )
    return list(found[pyo.Constraint].values()), objectives[0] if objectives else None


def _typical_size(component: Any, finders: list[Any]) -> float:
    for finder in finders:
        if (factor := finder.find(component)) is not None:
            size = abs(float(factor))
            if not 0 < size < math.inf:
                raise ModelError(
                    f"The scaling factor of {component.name} is {factor}. Give a positive number, "
                    "near the reciprocal of its typical size."
                )
            return 1 / size
    return 1.0
