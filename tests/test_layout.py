"""The rules of the architecture that the import linter cannot see."""

import ast
import re
from collections import Counter
from pathlib import Path

import pyestim

ROOT = Path(pyestim.__file__).parent
TREES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.rglob("*.py")
}


def attributes(*folders):
    for name, tree in TREES.items():
        if name.startswith(folders):
            yield from ((name, node) for node in ast.walk(tree) if isinstance(node, ast.Attribute))


def test_only_ipopt_the_meshes_and_the_compiler_see_rows():
    readers = {name for name, node in attributes("") if node.attr in ("equations", "system")}
    allowed = ("model/", "optimize/nlp/", "compat/", "meshing/", "frontend/")
    assert readers and not [name for name in readers if not name.startswith(allowed)]


def test_display_reads_no_private_attributes():
    private = [
        (name, node.attr)
        for name, node in attributes("display/")
        if re.match("_[a-z]", node.attr) and ast.unparse(node.value) not in ("self", "super()")
    ]
    assert not private


def test_no_two_classes_share_a_name():
    nodes = (node for tree in TREES.values() for node in tree.body)
    counts = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert not [name for name, count in counts.items() if count > 1]
