"""Splits the rows of a tape into terms, and groups the nonlinear terms by their shape.

Each row is a constant, plus linear terms, plus nonlinear terms, all with coefficients that are
products of the tape's constants. This is done once for all the experiments that share a tape.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyestim.model import operators as ops
from pyestim.support.arrays import Floats, Indices

Node = tuple[Any, ...]
Shape = tuple[Node, ...]  # a term as a small tape of its own, whose last node is the result

# A subexpression beyond these limits is *lifted*: it gets a variable and an equation of its own.
# That keeps Hessians sparse and the work linear, and is rare enough not to change what IPOPT sees
# of an ordinary model.
_WIDEST_SUM = 64
_DEEPEST_SHARING = 24
_MOST_COPIED_NODES = 20_000


@dataclass(frozen=True)
class Terms:
    """All the terms of one shape, a row of each array per term."""

    shape: Shape
    rows: Indices
    columns: Indices
    slots: Indices  # where its constants are
    coefficients: Indices


@dataclass(frozen=True)
class Layout:
    """The structure of a set of rows. Lifted variables and their rows follow the tape's own."""

    n_rows: int
    n_columns: int
    n_lifted: int
    offsets: Indices  # row, coefficient
    linear: Indices  # row, coefficient, column
    terms: tuple[Terms, ...]
    recipes: Indices  # for each coefficient: an earlier one, a constant, its power, the depth

    def coefficients(self, constants: Floats) -> Floats:
        """The value of each coefficient, for each row of `constants`."""
        parent, slot, power, depth = self.recipes.T
        values = np.ones((len(constants), len(parent)))
        values[:, 1] = -1.0
        order = np.argsort(depth, kind="stable")
        for level in np.split(order, np.flatnonzero(np.diff(depth[order])) + 1)[1:]:
            factors = np.full((len(constants), len(level)), -1.0)
            scaled = power[level] != 0
            factors[:, scaled] = constants[:, slot[level][scaled]]
            earlier = values[:, parent[level]]
            with np.errstate(all="ignore"):
                values[:, level] = np.where(power[level] < 0, earlier / factors, earlier * factors)
        return values


def lay_out(
    nodes: Sequence[Node], rows: Sequence[int], narrow: Sequence[int] = (), lift: bool = True
) -> Layout:
    """Lay out the given rows. Those in `narrow` are kept to few variables by lifting."""
    n_variables = sum(node[0] == ops.VARIABLE for node in nodes)
    nodes = list(nodes)
    nodes, definitions = _lift(nodes, rows, narrow, n_variables) if lift else (nodes, [])
    splitter = _Splitter(nodes)
    for row, operand in enumerate([*rows, *definitions]):
        splitter.split(row, operand)
    return Layout(
        n_rows=len(rows) + len(definitions),
        n_columns=n_variables + len(definitions),
        n_lifted=len(definitions),
        offsets=np.array(splitter.offsets, dtype=np.intp).reshape(-1, 2),
        linear=np.array(splitter.linear, dtype=np.intp).reshape(-1, 3),
        terms=tuple(
            Terms(shape, *(np.array(part, dtype=np.intp) for part in zip(*found, strict=True)))
            for shape, found in splitter.terms.items()
        ),
        recipes=np.array(splitter.recipes, dtype=np.intp),
    )


def _is_linear(node: Node) -> bool:
    op = node[0]
    scales = (op == ops.TIMES and node[1] < 0) or (op == ops.DIVIDE and node[2] < 0)
    return scales or op in (ops.SUM, ops.NEGATE)


def _lift(
    nodes: list[Node], rows: Sequence[int], narrow: Sequence[int], n_variables: int
) -> tuple[list[Node], list[int]]:
    """Replace oversized subexpressions by variables, and return the rows that define those."""
    count = len(nodes)
    uses, nested = [0] * count, [False] * count
    for operand in rows:
        if operand >= 0:
            uses[operand] += 1
    for operand in narrow:
        if operand >= 0:
            nested[operand] = True
    for position in range(count - 1, -1, -1):
        node = nodes[position]
        if uses[position] and node[0] != ops.VARIABLE:
            nonlinear = not _is_linear(node)
            for child in node[1:]:
                if child >= 0:
                    uses[child] += 1
                    if nonlinear:
                        nested[child] = True

    width, size, sharing = [1] * count, [1] * count, [0] * count
    definitions: list[int] = []
    for position in range(count):
        node = nodes[position]
        if not uses[position] or node[0] == ops.VARIABLE:
            continue
        wide, large, deep = 0, 1, 0
        for child in node[1:]:
            if child >= 0:
                wide += width[child]
                large += size[child]
                if sharing[child] > deep:
                    deep = sharing[child]
        if not _is_linear(node):
            wide = 1
        copies = uses[position] - 1
        deep += copies > 0
        if large > _WIDEST_SUM and large * copies > _MOST_COPIED_NODES:
            large = len(_extract(nodes, position)[0])  # The sum above counts shared nodes twice.
        is_too_wide = wide > _WIDEST_SUM and (copies or nested[position])
        is_too_shared = large > _WIDEST_SUM and large * copies > _MOST_COPIED_NODES
        if is_too_wide or deep > _DEEPEST_SHARING or is_too_shared:
            nodes[position] = (ops.VARIABLE, n_variables + len(definitions))
            nodes += [node, (ops.NEGATE, position), (ops.SUM, len(nodes), len(nodes) + 1)]
            definitions.append(len(nodes) - 1)
        else:
            width[position], size[position], sharing[position] = wide, large, deep
    return nodes, definitions


def _extract(nodes: list[Node], root: int) -> tuple[Shape, list[int], list[int]]:
    """The shape of a term, and the variables and constants that fill it."""
    pending = [root]
    local: dict[int, int] = {}
    shape: list[Node] = []
    columns: list[int] = []
    slots: list[int] = []
    while pending:
        position = pending[-1]
        node = nodes[position]
        if position in local:
            pending.pop()
            continue
        if node[0] == ops.VARIABLE:
            entry = [ops.VARIABLE, len(columns)]
            columns.append(node[1])
        else:
            waiting = [child for child in node[1:] if child >= 0 and child not in local]
            if waiting:
                pending.extend(waiting)
                continue
            entry = [node[0]]
            for child in node[1:]:
                if child < 0:
                    slots.append(~child)
                entry.append(local[child] if child >= 0 else -len(slots))
        local[position] = len(shape)
        shape.append(tuple(entry))
    return tuple(shape), columns, slots


class _Splitter:
    """Distributes signs and constant factors over sums."""

    def __init__(self, nodes: list[Node]) -> None:
        self.nodes = nodes
        self.recipes = [(0, 0, 0, 0), (0, 0, 0, 0)]  # +1 and -1
        self.offsets: list[tuple[int, int]] = []
        self.linear: list[tuple[int, int, int]] = []
        self.terms: dict[Shape, list[tuple[Any, ...]]] = {}

    def split(self, row: int, root: int) -> None:
        pending = [(root, 0)]
        while pending:
            operand, coefficient = pending.pop()
            if operand < 0:
                self.offsets.append((row, self._scale(coefficient, ~operand, 1)))
                continue
            node = self.nodes[operand]
            op = node[0]
            if op == ops.VARIABLE:
                self.linear.append((row, coefficient, node[1]))
            elif op == ops.SUM:
                pending.extend((child, coefficient) for child in node[1:])
            elif op == ops.NEGATE:
                negated = 1 - coefficient if coefficient < 2 else self._scale(coefficient, 0, 0)
                pending.append((node[1], negated))
            elif op == ops.TIMES and node[1] < 0:
                pending.append((node[2], self._scale(coefficient, ~node[1], 1)))
            elif op == ops.DIVIDE and node[2] < 0:
                pending.append((node[1], self._scale(coefficient, ~node[2], -1)))
            else:
                shape, columns, slots = _extract(self.nodes, operand)
                self.terms.setdefault(shape, []).append((row, columns, slots, coefficient))

    def _scale(self, coefficient: int, slot: int, power: int) -> int:
        """A new coefficient: the old one times a constant to that power, or negated if it is 0."""
        self.recipes.append((coefficient, slot, power, self.recipes[coefficient][3] + 1))
        return len(self.recipes) - 1
