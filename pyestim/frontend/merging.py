"""Lets experiments share a group although they were sampled at different times.

Their tapes agree up to the outputs, and each output is a weighted sum of nodes from before that
point. Giving the k-th output the nodes that it has in any of them, mostly with zero weights,
makes the tapes equal. Without this, a campaign of ragged time series would be evaluated one
experiment at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyestim.frontend.recording import Structure
from pyestim.model import operators as ops
from pyestim.support.arrays import Floats

_CONSTANT = -1
_AFFORDABLE = 4000  # added weights, beyond one for each node of the model

Sum = dict[int, Any]  # by node, its weight in each experiment


@dataclass(frozen=True, eq=False)
class Team:
    """Experiments of one structure, with a row of constants for each."""

    structure: Structure
    experiments: list[int]
    constants: Floats


def merge_teams(teams: Sequence[Team]) -> list[Team]:
    """Join the teams that differ only in which states their outputs read."""
    if len(teams) == 1:
        return list(teams)
    alike: dict[Any, list[tuple[Team, Any]]] = {}
    for team in teams:
        structure, sums = team.structure, _output_sums(team)
        model = replace(structure, nodes=structure.nodes[: structure.n_model_nodes], outputs=())
        key = team if sums is None else (model, len(sums))
        alike.setdefault(key, []).append((team, sums))
    return [team for members in alike.values() for team in _merged(members)]


def _output_sums(team: Team) -> list[Sum] | None:
    structure = team.structure
    nodes, limit = structure.nodes, structure.n_model_nodes
    if structure.objective or max(structure.constraints, default=-1) >= limit:
        return None
    if any(node[0] == ops.VARIABLE for node in nodes[limit:]):
        return None
    sums = []
    for output in structure.outputs:
        found: Sum = {}
        pending: list[tuple[int, Any]] = [(output, 1.0)]
        for count, (operand, weight) in enumerate(pending):
            if count > _AFFORDABLE:
                return None
            if operand < 0:
                operand, weight = _CONSTANT, weight * team.constants[:, ~operand]
            if operand < limit:
                found[operand] = found.get(operand, 0.0) + weight
            elif (node := nodes[operand])[0] == ops.SUM:
                pending += [(child, weight) for child in node[1:]]
            elif node[0] == ops.TIMES and node[1] < 0:
                pending.append((node[2], weight * team.constants[:, ~node[1]]))
            else:
                return None
        sums.append(found)
    return sums


def _merged(members: list[tuple[Team, list[Sum]]]) -> list[Team]:
    teams, structure = [team for team, _ in members], members[0][0].structure
    if len(teams) == 1:
        return teams
    unions = [sorted(set().union(*row)) for row in zip(*(s for _, s in members), strict=True)]
    if sum(map(len, unions)) > _AFFORDABLE + structure.n_model_nodes:
        return teams  # Models this large gain little from being evaluated together.

    nodes, outputs = list(structure.nodes[: structure.n_model_nodes]), []
    n_shared = sum(child < 0 for node in nodes for child in node[1:])
    slots: dict[tuple[int, int], int] = {}
    for k, union in enumerate(unions):
        terms = []
        for operand in union:
            slot = slots[k, operand] = n_shared + len(slots)
            if operand != _CONSTANT:
                nodes.append((ops.TIMES, ~slot, operand))
            terms.append(~slot if operand == _CONSTANT else len(nodes) - 1)
        nodes.append((ops.SUM, *terms))
        outputs.append(len(nodes) - 1)

    blocks = []
    for team, sums in members:
        block = np.zeros((len(team.experiments), n_shared + len(slots)))
        block[:, :n_shared] = team.constants[:, :n_shared]
        for k, found in enumerate(sums):
            for operand, weight in found.items():
                block[:, slots[k, operand]] = weight
        blocks.append(block)
    joined = replace(structure, nodes=tuple(nodes), outputs=tuple(outputs))
    return [Team(joined, [e for team in teams for e in team.experiments], np.vstack(blocks))]
