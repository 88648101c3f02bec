"""The decision variables: what the optimiser chooses."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyestim.support.arrays import Floats, Indices, Mask
from pyestim.support.errors import ArgumentError, listing, unknown_name

SHARED = -1  # the owner of a parameter that is not local to one experiment


@dataclass(frozen=True, eq=False)
class Variables:
    """The parameters, followed by any variables that the equations leave free.

    A vector of their values is called `decisions`. Equal bounds hold a variable at that value. In
    a batch, `lower` and `upper` have a row for each member.
    """

    names: list[str]
    units: list[str]
    n_parameters: int
    owner: Indices  # the position in `experiments` that a variable is local to, or SHARED
    experiments: list[str]
    start: Floats
    lower: Floats
    upper: Floats
    logs: Mask  # which are searched for in logarithms

    def __len__(self) -> int:
        return len(self.names)

    @property
    def parameters(self) -> list[str]:
        return self.names[: self.n_parameters]

    @property
    def shared(self) -> Mask:
        return self.owner == SHARED

    @property
    def movable(self) -> Mask:
        return self.lower < self.upper

    def at_bounds(self, decisions: Floats) -> Mask:
        return (decisions == self.lower) | (decisions == self.upper)

    def clip(self, decisions: Floats) -> Floats:
        return np.clip(decisions, self.lower, self.upper)

    def sizes(self, decisions: Floats) -> Floats:
        """The typical size of each. A value may be near zero by chance, so the start counts too."""
        return np.maximum(np.abs(decisions), np.where(self.start == 0, 1.0, np.abs(self.start)))

    def with_free(self, names: list[str], owners: list[int], start: Floats) -> Variables:
        """With more free variables, which have no bounds."""
        unbounded = np.full(len(names), np.inf)
        return replace(
            self,
            names=self.names + names,
            units=self.units + [""] * len(names),
            owner=np.append(self.owner, owners),
            start=np.append(self.start, start),
            lower=np.append(self.lower, -unbounded),
            upper=np.append(self.upper, unbounded),
            logs=np.pad(self.logs, (0, len(names))),
        )

    def only_parameters(self) -> Variables:
        columns = ("names", "units", "owner", "start", "lower", "upper", "logs")
        return replace(self, **{name: getattr(self, name)[: self.n_parameters] for name in columns})

    def shared_first(self, chosen: Iterable[int], most: int) -> list[int]:
        """That many of the chosen ones, keeping the shared ones before the local ones."""
        return sorted(chosen, key=lambda j: self.owner[j] != SHARED)[:most]

    def only(self, chosen: Mask) -> Variables:
        """Some of these, which must all be parameters."""
        kept = np.flatnonzero(chosen)
        lists: dict[str, Any] = {n: [getattr(self, n)[j] for j in kept] for n in ("names", "units")}
        arrays = {n: getattr(self, n)[kept] for n in ("owner", "start", "lower", "upper", "logs")}
        return replace(self, n_parameters=len(kept), **lists, **arrays)

    @cached_property
    def _aliases(self) -> dict[str, list[int]]:
        aliases: dict[str, list[int]] = {}
        for j, (name, owner) in enumerate(zip(self.parameters, self.owner, strict=False)):
            plain = name if owner == SHARED else name[len(self.experiments[owner]) + 1 :]
            whole = [n[: n.rindex("[")] for n in (name, plain) if n.endswith("]") and "[" in n]
            for alias in {plain, *whole}:
                aliases.setdefault(alias, []).append(j)
        return aliases | {name: [j] for j, name in enumerate(self.parameters)}

    def find(self, name: object, where: str) -> list[int]:
        """The parameters that a name means: `k` covers `k[1]`, and `C0` covers `run1:C0`."""
        for spelling in (str(name), str(name).replace(", ", ",").replace("'", "")):
            if spelling in self._aliases:
                return self._aliases[spelling]
        raise unknown_name("parameter", str(name), self.parameters, where)

    def find_one(self, name: object, where: str, may_be_fixed: bool = False) -> int:
        """The parameter that a name means, which must be a single one."""
        first, *others = self.find(name, where)
        if others:
            choices = listing(self.names[j] for j in (first, *others))
            raise ArgumentError(
                f"{where}: {name!r} stands for several parameters. Name one of {choices}."
            )
        if not (self.movable[first] or may_be_fixed):
            raise ArgumentError(f"{where}: {name} is fixed in this fit. Fit again with it free.")
        return first

    def choose(self, wanted: Any, where: str) -> list[int]:
        """The parameters that one name or several mean. None means all."""
        if wanted is None:
            return list(range(self.n_parameters))
        if isinstance(wanted, str) or hasattr(wanted, "ctype") or not isinstance(wanted, Iterable):
            wanted = [wanted]
        return list(dict.fromkeys(j for name in wanted for j in self.find(name, where)))
