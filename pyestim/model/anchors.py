"""Makes an unstable model well conditioned, by solving its growing modes from their far end.

Forward in time, a growing mode magnifies round-off, and swamps all else in the sensitivities. So a
state where it has grown becomes a free variable, an *anchor*, and an equation where it sets out
becomes a check. The equations and their solutions are the same, but each mode is now solved in the
direction in which it decays, as in a two-point boundary-value problem.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyestim.model.batched_lu import Factors
from pyestim.model.equations import Square
from pyestim.model.evaluator import Evaluator
from pyestim.model.model import Model, Point
from pyestim.model.partition import square_order
from pyestim.model.whole_mesh import with_equations
from pyestim.support.arrays import Floats, Mask, ratio

# A state's relative change for one of a decision variable. Stable models stay far below the first.
AMPLIFIED, TAME = 1e3, 100.0
_WORTHWHILE = 10.0  # Further anchors must cut that by this factor.
_MOST_ANCHORS = 12
_END_PREFERRED = 10.0  # The end of a trajectory is a point of every mesh, so it is worth this much.
_FIRST = np.zeros(1, dtype=np.intp)


def find_anchors(group: Evaluator, z: Floats, sizes: Floats, eligible: Mask) -> list[int]:
    """For a group of one experiment, the columns of its layout that tame its sensitivities.

    `sizes` are those of its decision variables, and `eligible` marks the columns to choose from.
    If anchors do not help, there are none.
    """
    columns: list[int] = []
    peaks = []
    for _ in range(_MOST_ANCHORS + 1):
        typical, square = group.typical(z[:, : group.n_states])[0], group.equations.square
        jacobian = group.linearize(z, _FIRST).sensitivities.state_jacobian[0]
        growth = np.nan_to_num(ratio(np.abs(jacobian * sizes).max(axis=1), typical))
        growth *= eligible[group.equations.system.column_order[: group.n_states]]
        peaks.append(growth.max(initial=0.0))
        if peaks[-1] <= TAME:
            break
        changes = np.diff(square.family[square.sequence], prepend=-1, append=-1) != 0
        growth[square.sequence[~(changes[:-1] | changes[1:])]] /= _END_PREFERRED
        columns.append(int(group.equations.system.column_order[state := int(growth.argmax())]))
        group, z = _exchanged(group, z, columns[-1], -1)
        sizes = np.append(sizes, typical[state])
    count = int(np.argmax(np.array(peaks) <= _WORTHWHILE * min(peaks)))
    return columns[:count]


def anchored(
    model: Model, point: Point, anchors: Mapping[int, Sequence[tuple[int, int]]]
) -> tuple[Model, Point]:
    """The same model and point with anchors. Each such experiment gets a group of its own.

    `anchors` has, by experiment, each one's column of the layout and its position among the
    decision variables, for which `point` has room.
    """
    groups, states, decisions = [], [], point.decisions.copy()
    for g, group in enumerate(model.groups):
        chosen = np.isin(group.experiments, list(anchors))
        if not chosen.all():
            groups.append(group.only(np.flatnonzero(~chosen)) if chosen.any() else group)
            states.append(point.states[g][~chosen])
        for row in np.flatnonzero(chosen):
            single, z = group.only(np.array([row])), model.columns(point, g)[[row]]
            for column, position in anchors[int(group.experiments[row])]:
                single, z = _exchanged(single, z, column, position)
                decisions[position] = z[0, -1]
            groups.append(single)
            states.append(single.guess)
    return replace(model, groups=tuple(groups)), Point(decisions, tuple(states))


def _exchanged(group: Evaluator, z: Floats, column: int, position: int) -> tuple[Evaluator, Floats]:
    """Free one state, and make a check of the equation that it depends on most."""
    system, equations, size = group.equations.system, group.equations, group.n_states
    is_anchor = system.column_order[:size] == column
    entries = system.linearize(z, _FIRST)[1]
    adjoint = Factors(equations.by_states, entries).solve_transposed(1.0 * is_anchor[None, :, None])
    terms = equations.term_sizes(z, _FIRST, entries, equations.typical(z[:, :size]))
    influence = np.nan_to_num(np.abs(adjoint[0, :, 0]) * terms[0, :size])
    influence[system.lifted_rows] = -1.0
    row = int(influence.argmax())

    rows, kept = np.delete(np.arange(size), row), np.flatnonzero(~is_anchor)
    where = np.array([equations.by_states.rows, equations.by_states.columns], dtype=np.int32)
    pattern = sparse.csr_array((np.ones(len(where[0])), where), (size, size))
    row_order, state_order, blocks = square_order(pattern[rows][:, kept])
    kept, checks = kept[state_order], np.arange(size, group.equations.check_rows.stop)
    rows = np.hstack([rows[row_order], checks, row, np.arange(group.n_limits, system.n_rows)])
    columns = np.hstack([kept, np.arange(size, system.n_columns), np.flatnonzero(is_anchor)])

    old = group.equations.square
    family = np.unique(old.family[kept], return_inverse=True)[1]
    sequence = np.argsort(np.argsort(old.sequence)[kept])
    orders = (system.row_order[rows], system.column_order[columns])
    square = Square(blocks, family, sequence, np.broadcast_to(old.on_mesh, size)[kept])
    system = system.rearranged(slice(None), *orders)
    return with_equations(
        group,
        replace(equations, system=system, square=square, n_checks=equations.n_checks + 1),
        decisions=np.append(group.decisions, [[position]], axis=1),
        n_free=group.n_free + 1,
        n_anchors=group.n_anchors + 1,
        guess=z[:, kept],
        lower=group.lower[:, kept],
        upper=group.upper[:, kept],
        check_lower=np.pad(group.check_lower, [(0, 0), (0, 1)]),
        check_upper=np.pad(group.check_upper, [(0, 0), (0, 1)]),
    ), z[:, columns]
