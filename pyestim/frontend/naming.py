"""Names of components, and the families that their elements form along time or a sample index."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from pyomo.core.base.component_namer import name_repr
from pyomo.dae import ContinuousSet

Levels = tuple[tuple[str, int], ...]  # local name and number of indices, outermost first


def component_name(component: Any, model: Any) -> str:
    """The component's name as seen from `model`."""
    parent = component.parent_block()
    is_top_scalar = parent is model and component.parent_component() is component
    if is_top_scalar and (name := component.local_name).isidentifier():
        return str(name)  # Pyomo's general way is slow, and this is the usual case.
    while parent is not None and parent is not model:
        parent = parent.parent_block()
    return str(component.getname(fully_qualified=True, relative_to=parent))


@dataclass(frozen=True)
class _Ancestry:
    """What the elements of one component share: the blocks above it, and its index sets."""

    levels: Levels
    outer_index: tuple[Any, ...]
    sets: tuple[Any, ...]  # the set behind each position of the whole index, if known


def as_tuple(index: Any) -> tuple[Any, ...]:
    return index if type(index) is tuple else (index,)


def as_key(parts: Sequence[Any]) -> Any:
    """The other way: an index as Pyomo keeps it."""
    return parts[0] if len(parts) == 1 else tuple(parts) or None


class Families:
    """Splits the elements of a model into a family, such as `C[*,A]`, and a place in it."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._paths: dict[tuple[int, int], _Ancestry] = {}
        self._names: dict[tuple[Any, ...], str] = {}
        self.on_mesh: set[str] = set()  # those met so far that run along a ContinuousSet

    def locate(self, element: Any, position: int | None = None) -> tuple[str, Any]:
        """The family's name, and the element's time or sample index (None if it has none)."""
        path, index = self._whole_index(element)
        if position is None:
            position = _sample_position(path, index)
        rest = index if position is None else (*index[:position], ..., *index[position + 1 :])
        key = (path.levels, rest)
        if key not in self._names:
            self._names[key] = format_name(path.levels, rest)
            if position is not None and isinstance(path.sets[position], ContinuousSet):
                self.on_mesh.add(self._names[key])
        return self._names[key], None if position is None else index[position]

    def coordinates(self, element: Any) -> list[tuple[Any, Any]]:
        """Each index of the element and of the blocks above it, with the set that it is from."""
        path, index = self._whole_index(element)
        return list(zip(index, path.sets, strict=True))

    def address(self, element: Any) -> tuple[Levels, tuple[Any, ...], tuple[Any, ...]]:
        """The components that lead to the element, all their indices, and the set of each."""
        path, index = self._whole_index(element)
        return path.levels, index, path.sets

    def quantity(self, element: Any) -> str:
        """Its name, with a star for each index from a ContinuousSet."""
        levels, index, sets = self.address(element)
        pairs = zip(index, sets, strict=True)
        return format_name(
            levels, tuple(... if isinstance(s, ContinuousSet) else i for i, s in pairs)
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_paths": {}}  # Ids mean nothing in another process.

    def _whole_index(self, element: Any) -> tuple[_Ancestry, tuple[Any, ...]]:
        component = element.parent_component()
        index = as_tuple(element.index()) if component.is_indexed() else ()
        key = (id(component), len(index))
        path = self._paths.get(key)
        if path is None:
            path = self._paths[key] = self._trace(component, len(index))
        return path, path.outer_index + index

    def _trace(self, component: Any, width: int) -> _Ancestry:
        level = (component.local_name, width)
        subsets = list(component.index_set().subsets()) if width else []
        sets = [s for s in subsets for _ in range(s.dimen if isinstance(s.dimen, int) else 0)]
        axes = tuple(sets) if len(sets) == width else (None,) * width
        block = component.parent_block()
        if block is None or block is self._model or block.parent_block() is None:
            return _Ancestry((level,), (), axes)
        outer, index = self._whole_index(block)
        return _Ancestry((*outer.levels, level), index, outer.sets + axes)


def _sample_position(path: _Ancestry, index: tuple[Any, ...]) -> int | None:
    """Time if there is one, else the numeric index with the most members."""
    meshes = [i for i, members in enumerate(path.sets) if isinstance(members, ContinuousSet)]
    if meshes:
        return next((i for i in meshes[1:] if path.sets[i].local_name in ("t", "time")), meshes[0])
    best, most = None, -1
    for position, (value, members) in enumerate(zip(index, path.sets, strict=True)):
        if isinstance(value, Real):
            size = len(members) if members is not None and members.isfinite() else 0
            if size > most:
                best, most = position, size
    return best


def format_name(levels: Levels, index: tuple[Any, ...]) -> str:
    texts = iter(["*" if value is ... else name_repr(value, str) for value in index])
    return ".".join(
        name + (f"[{','.join(next(texts) for _ in range(width))}]" if width else "")
        for name, width in levels
    )


def find_element(model: Any, levels: Levels, index: Sequence[Any]) -> tuple[Any, Any]:
    """The component at an address, and the index in it. None if the way there is missing."""
    block = model if model.component(levels[0][0]) is not None else model.model()
    rest = tuple(index)
    for depth, (name, width) in enumerate(levels, 1):
        component, indices, rest = block.component(name), rest[:width], rest[width:]
        key = as_key(indices)
        if depth == len(levels) or component is None:
            return component, key
        if key not in component:
            break
        block = component[key]
    return None, None


def plain_name(name: str) -> str:
    """A name in which a whole time reads the same, whether it is an int or a float."""
    return name.replace(".0]", "]").replace(".0,", ",")
