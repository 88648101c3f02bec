"""Tells from its source whether a rule reads a variable that a loop over the runs has changed."""

import ast
import functools
import linecache
import types
from collections.abc import Collection, Iterator

_Loop = ast.For | ast.ListComp | ast.DictComp


def changed_by_finished_loop(
    code: types.CodeType, names: set[str], stack: Collection[tuple[str, int]], qualified_name: str
) -> str | None:
    """Such a variable of a function, which uses these names and was first seen from that stack.

    The loop is one that defines the function, or calls the one that does.
    """
    builder, file = qualified_name.split(".")[0], code.co_filename
    for loop, is_outermost in _loops("".join(linecache.getlines(file))):
        lines = range(loop.lineno, (loop.end_lineno or loop.lineno) + 1)
        defines = code.co_firstlineno in lines
        is_running = any(name == file and line in lines for name, line in stack)
        if is_running or not (defines or builder in _names_in(loop)):
            continue
        if not isinstance(loop, ast.For):
            targets = {name for part in loop.generators for name in _names_in(part.target)}
            if defines and (found := targets & set(code.co_freevars)):
                return min(found)
            continue
        bound, modified = _changed_in(loop, names)
        outer = (names if is_outermost else set()) | set(code.co_freevars if defines else ())
        if found := bound & outer | modified & (names | set(code.co_freevars)):
            return min(found)
    return None


@functools.lru_cache(maxsize=16)
def _loops(source: str) -> list[tuple[_Loop, bool]]:
    """Each `for` statement or comprehension, and whether it is outside all functions."""
    try:
        tree = ast.parse(source)
    except SyntaxError:  # as in a notebook's cell with a magic command
        return []
    outermost = set(_in_scope(tree))
    return [(node, node in outermost) for node in ast.walk(tree) if isinstance(node, _Loop)]


def _in_scope(node: ast.AST) -> Iterator[ast.AST]:
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.FunctionDef | ast.Lambda):
            yield child
            yield from _in_scope(child)


def _names_in(node: ast.AST) -> set[str]:
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


def _changed_in(loop: ast.For, attributes: set[str]) -> tuple[set[str], set[str]]:
    """The variables that get another value in each round, and those whose contents do."""
    bound, modified = _names_in(loop.target), set[str]()
    for node in _in_scope(loop):
        targets: list[ast.expr] = []
        if isinstance(node, ast.Assign) and _names_in(node.value) & (bound | modified):
            targets = node.targets
        elif isinstance(node, ast.AugAssign):
            targets = [node.target]
        elif isinstance(node, ast.Attribute) and node.attr == "update":
            modified |= {node.value.id} if isinstance(node.value, ast.Name) else set()
        for part in (part for target in targets for part in getattr(target, "elts", [target])):
            is_item = isinstance(part, ast.Subscript) and isinstance(part.slice, ast.Constant)
            is_attribute = isinstance(part, ast.Attribute) and part.attr in attributes
            if isinstance(part, ast.Name):
                bound.add(part.id)
            elif (is_item or is_attribute) and isinstance(owner := vars(part)["value"], ast.Name):
                modified.add(owner.id)
    return bound, modified
