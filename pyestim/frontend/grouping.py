"""Compiles the experiments of one structure into a group."""

import math
from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import Any

import numpy as np
from pyomo.core.expr.visitor import identify_variables
from scipy import sparse

from pyestim.frontend.labels import LOCALS, UNKNOWNS
from pyestim.frontend.mesh import differential_states
from pyestim.frontend.recording import Recording, Structure, summarised
from pyestim.model.equations import Equations, Square
from pyestim.model.evaluator import Evaluator
from pyestim.model.partition import OverdeterminedError, Partition, incidence, partition
from pyestim.model.shapes import Layout, lay_out
from pyestim.model.system import System
from pyestim.model.whole_mesh import WholeMesh
from pyestim.support.arrays import Floats, Indices, Mask, distinct
from pyestim.support.errors import ModelError, listing

_SHAKE = 0.01  # moves a guess off special values, such as equal flows, where the rank would drop
_TOKEN = 1e-4  # a share of a state's size that no measurement tells from zero
_LARGEST_TOKEN = 1e-5  # A floor that a user means as zero also looks like zero.
_NEARLY_ONE = 0.01  # IDAES bounds its fractions at 1.001


def default_start(value: Floats, lower: Floats, upper: Floats) -> Floats:
    """Values within their bounds: 1 where there is none, unless the bounds exclude that."""
    with np.errstate(invalid="ignore"):
        beyond = np.where(np.isfinite(lower), 2 * lower, np.minimum(2 * upper, upper - 1))
        inside = np.where(np.isfinite(lower) & np.isfinite(upper), (lower + upper) / 2, beyond)
    fallback = np.where((lower < 1) & (upper > 1), 1.0, inside)
    return np.clip(np.where(np.isfinite(value), value, fallback), lower, upper)


def compile_group(
    structure: Structure, members: Sequence[Recording], constants: Floats, experiments: list[int]
) -> tuple[Evaluator, Floats]:
    """Analyse the structure once, and gather the numbers of each member.

    The group's `decisions` and `outputs` count from zero in each experiment, for the caller to
    place. With it come the start, lower bound and upper bound of each free variable.
    """
    first, n_unknowns = members[0], structure.n_unknowns
    rows = [*structure.constraints, *structure.outputs, *structure.objective]
    layout = lay_out(structure.nodes, rows, structure.outputs)
    places = [first.labeled.families.locate(v) for v in first.variables]
    numbers = _variables(members, places, layout.n_columns)

    pattern = incidence(layout)
    equality = np.zeros(layout.n_rows, dtype=bool)
    equality[: len(structure.equality)] = structure.equality
    equality[len(rows) :] = True
    has_state = rows_with_states(pattern, n_unknowns)
    _refuse_fixed_outputs(first, np.flatnonzero(equality & ~has_state))

    try:
        suspicion = partial(_suspicion, first, places, pattern)
        sparsity = (pattern, equality, n_unknowns)
        split = split_variables(layout, *sparsity, constants, numbers, suspicion)
    except OverdeterminedError as part:
        raise over_specified(first, part) from None
    for member in members:
        require_unknowns_label(member, split.free)

    checks = np.flatnonzero(~(equality & has_state)[: len(structure.constraints)])
    limits = np.array([(m.rows.lower, m.rows.upper) for m in members])[:, :, checks].swapaxes(0, 1)
    results = np.arange(len(structure.constraints), len(rows))
    row_order = np.concatenate([split.equations, checks, results])
    square = square_of(split, places, first.labeled.families.on_mesh)
    sizes = (n_unknowns, len(structure.outputs) - structure.n_formulas, structure.n_formulas)
    order = (split, row_order, square)
    return make_group(layout, constants, *order, sizes, experiments, numbers, limits)


def split_variables(
    layout: Layout,
    pattern: sparse.csr_array,
    equality: Mask,
    n_unknowns: int,
    constants: Floats,
    numbers: Floats,
    suspicion: Callable[[], Floats],
) -> Partition:
    """Into states and free variables, judged by the first member."""

    def jacobian() -> sparse.csr_array:
        system, which = System(layout, constants[:1]), np.zeros(1, dtype=np.intp)
        shake = np.random.default_rng(0).uniform(_SHAKE, 2 * _SHAKE, layout.n_columns)
        point = np.where(numbers[0, :1] == 0, shake, numbers[0, :1] * (1 + shake))
        entries = system.linearize(system.settle_lifted(point, which), which)[1][0]
        where = (system.jacobian_rows, system.jacobian_columns)
        return sparse.csr_array((entries, where), pattern.shape)

    variables = np.unique(pattern.indices[pattern.indices >= n_unknowns])
    equations = np.flatnonzero(equality & rows_with_states(pattern, n_unknowns))
    return partition(pattern, equations, variables, suspicion, jacobian)


def rows_with_states(pattern: sparse.csr_array, n_unknowns: int) -> Mask:
    return np.diff(pattern[:, n_unknowns:].indptr) > 0


def make_group(
    layout: Layout,
    constants: Floats,
    split: Partition,
    row_order: Indices,
    square: Square,
    sizes: tuple[int, int, int],
    experiments: Sequence[int],
    numbers: Floats,
    limits: Floats,
) -> tuple[Evaluator, Floats]:
    """`sizes` count the unknowns, outputs and formulas of σ. `limits` are those of the checks."""
    n_unknowns, n_outputs, n_formulas = sizes
    column_order = np.concatenate([split.states, np.arange(n_unknowns), split.free])
    system = System(layout, constants, row_order, column_order)
    states, first = numbers[:, :, split.states], np.zeros((len(experiments), 1), dtype=np.intp)
    states[1:] = _without_tokens(square, *states)
    decisions = first + np.arange(n_unknowns + len(split.free))
    positions = (np.array(experiments), decisions, len(split.free), first + np.arange(n_outputs))
    rows = Equations(system, square, limits[0].shape[1], n_outputs)
    has_cost = system.n_rows > rows.output_rows.stop + n_formulas
    guess, lower, upper = states
    group = WholeMesh(*positions, guess, lower, upper, limits[0], limits[1], 0, has_cost, rows)
    return group, numbers[:, :, split.free]


def _without_tokens(square: Square, guess: Floats, lower: Floats, upper: Floats) -> Floats:
    """The states' bounds, with a floor such as 1e-8 taken for the zero that it stands for.

    It is there to keep a solver's trial points positive. Enforcing it would bend the fit wherever
    the true value is smaller still. The same goes for a ceiling just under one.
    """
    is_fraction = np.abs(upper - 1) <= _NEARLY_ONE
    largest = np.zeros(square.family.max(initial=0) + 1)
    np.fmax.at(largest, square.family, np.fmax.reduce(np.abs(guess), axis=0))
    size = np.where(is_fraction, 1.0, largest[square.family])
    is_tiny = np.abs(lower) <= np.minimum(_TOKEN * size, _LARGEST_TOKEN)
    is_floor = is_tiny & ((lower > 0) | square.on_mesh) & (lower < upper)
    is_ceiling = (upper >= 1 - _LARGEST_TOKEN) & (upper < 1) & (lower < _NEARLY_ONE)
    return np.array([np.where(is_floor, 0.0, lower), np.where(is_ceiling, 1.0, upper)])


def square_of(
    split: Partition, places: Sequence[tuple[str, Any]], meshed: Container[str] = ()
) -> Square:
    """Group the states into families, given the family and time of each variable."""
    located = [places[c] if c < len(places) else (c, None) for c in split.states.tolist()]
    family = distinct(name for name, _ in located)[1]
    time = np.array([place or 0.0 for _, place in located], dtype=float)
    on_mesh = np.array([name in meshed for name, _ in located], dtype=bool)
    return Square(split.blocks, family, np.lexsort((time, family)), on_mesh)


def _variables(
    members: Sequence[Recording], places: Sequence[tuple[str, Any]], n_columns: int
) -> Floats:
    """The start, lower bound and upper bound of each column, for each member."""
    shape = (len(members), n_columns)
    values, lower, upper = np.full(shape, np.nan), np.full(shape, -np.inf), np.full(shape, np.inf)
    for row, member in enumerate(members):
        unknowns = member.labeled.unknowns
        rest = slice(len(unknowns), len(member.variables))
        values[row, : rest.start] = [unknown.start for unknown in unknowns]
        values[row, rest], lower[row, rest], upper[row, rest] = (
            member.values, member.lower, member.upper,
        )  # fmt: skip
        if np.isnan(member.values).any():
            _fill_in(values[row], member, places)
    for row, column in np.argwhere(lower > upper)[:1]:
        raise ModelError(
            f"Experiment '{members[row].name}': the lower bound of "
            f"{members[row].column_name(column)} is above its upper bound. Correct the bounds."
        )
    return np.array([default_start(values, lower, upper), lower, upper])


def _fill_in(values: Floats, member: Recording, places: Sequence[tuple[str, Any]]) -> None:
    """Give uninitialised variables their initial condition, or else their measured value."""
    locate = member.labeled.families.locate
    given = {locate(v)[0]: x for v, x in reversed(member.held) if v.is_variable_type()}
    measured = {id(reading.expression): reading.value for reading in member.measured}
    nearby = {reading.output: reading.value for reading in reversed(member.measured)}
    nearby.update((places[i][0], values[i]) for i in np.flatnonzero(~np.isnan(values))[::-1])
    for i in np.flatnonzero(np.isnan(values[: len(places)])).tolist():
        variable, family = member.variables[i], places[i][0]
        if hasattr(variable.parent_component(), "get_state_var"):
            values[i] = 0.0
        elif family in given:
            values[i] = given[family]
        else:
            values[i] = measured.get(id(variable), nearby.get(family, math.nan))


def _suspicion(
    first: Recording, places: Sequence[tuple[str, Any]], pattern: sparse.csr_array
) -> Floats:
    """How likely each variable is to be the one that the equations leave free."""
    labeled = first.labeled
    states = differential_states(labeled.model)
    measured = {id(reading.expression) for reading in first.measured}
    uses = np.bincount(pattern[: len(first.rows.sources)].indices, minlength=pattern.shape[1])
    partly_fixed: dict[int, bool] = {}
    earliest: dict[str, Any] = {}
    for family, place in places:
        earliest[family] = min(earliest.get(family, math.inf), place or 0.0)
    score = np.zeros(pattern.shape[1])
    for i, (variable, (family, place)) in enumerate(zip(first.variables, places, strict=True)):
        component = variable.parent_component()
        if not variable.is_variable_type() or hasattr(component, "get_state_var"):
            continue
        if id(component) in states:
            score[i] = 6.0 * (place == earliest[family])  # a missing initial condition
            continue
        if id(component) not in partly_fixed:
            partly_fixed[id(component)] = any(v.fixed for v in component.values())
        score[i] = (
            1.0
            + 9.0 * partly_fixed[id(component)]  # an input that was fixed before discretising
            + 1.25 * (id(variable) in measured)  # a quantity to reconcile
            + 0.5 * np.clip(uses[i] - 1, 0, 6)  # a constant that many equations share
        )
    return score


def over_specified(first: Recording, part: OverdeterminedError) -> ModelError:
    """It names the constraints without a derivative first, since one of those is usually spare."""
    unknowns = {id(unknown.component) for unknown in first.labeled.unknowns}
    names = first.constraint_names(part.rows.tolist())
    named: dict[str, list[Any]] = {}
    for constraint in first.labeled.contents.constraints:
        for name in {constraint.name, first.quantity_of(constraint)}.intersection(names):
            named.setdefault(name, []).extend(identify_variables(constraint.expr))
    has_rate = {name for name, used in named.items() if any(map(_is_derivative, used))}
    names.sort(key=lambda name: name in has_rate)
    used = (v for name in names for v in named.get(name, ()))
    fixed = summarised(
        (first.quantity_of(v), v.name) for v in used if v.fixed and id(v) not in unknowns
    )
    text = (
        f"the model is over-specified. The constraints {listing(names)} have too few unfixed "
        f"variables between them ({listing(first.variable_names(part.columns.tolist()))}). Remove "
        "a redundant constraint"
    )
    if has_rate and names[0] not in has_rate:
        text += f", as {names[0]} is if it follows from the differential equations"
    text += f"; or unfix one of {listing(fixed, 20)}." if fixed else "."
    if has_rate and fixed:
        text += " Only a differential state takes an initial condition."
    if len(part.spare):
        spare = first.variable_names(part.spare.tolist())
        text += f" Elsewhere, too little is fixed: {listing(spare)}."
    return ModelError(text)


def _is_derivative(variable: Any) -> bool:
    return hasattr(variable.parent_component(), "get_state_var")


def _refuse_fixed_outputs(first: Recording, rows: Indices) -> None:
    """An equation of unknowns alone is a restriction; with fixed variables it is a mistake."""
    unknowns = {id(unknown.component) for unknown in first.labeled.unknowns}
    for row in rows[rows < len(first.rows.sources)]:
        constraint = first.rows.sources[row]
        fixed = [v.name for v in identify_variables(constraint.expr) if id(v) not in unknowns]
        if fixed:
            raise ModelError(
                f"the model is over-specified. The constraint {constraint.name} has no variable "
                f"left to determine, because these are fixed or assigned: {listing(fixed)}. Unfix "
                "the one that it should compute; measurements belong in the labels. To restrict "
                "the unknowns on purpose, write the constraint in unknowns and Params alone. One "
                "that contradicts the initial values can return Constraint.Skip there."
            )


def require_unknowns_label(member: Recording, free: Indices) -> None:
    suffixes = member.labeled.contents.suffixes
    if UNKNOWNS in suffixes or LOCALS in suffixes:
        return
    measured = {id(reading.expression) for reading in member.measured}
    known = [found for c in free if (found := member.variable(c)) is not None]
    if not known or not all(id(variable) in measured for variable in known):
        raise ModelError(
            f"Experiment '{member.name}': the model has no `{UNKNOWNS}` suffix. Call "
            "pyestim.label_unknowns(model, [model.k, ...]) in get_labeled_model(); for data "
            "reconciliation without unknowns, give it an empty list."
        )
