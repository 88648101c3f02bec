"""Runs the `python` blocks of the README and the manual, each page in a folder of its own.

A `text` block that directly follows one must be what it prints. A `py` block is a fragment, and
is not run.
"""

from __future__ import annotations

import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)


def run_page(page: Path) -> None:
    namespace = {"__name__": "__main__"}
    for code, expected in BLOCK.findall(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, page.name, "exec"), namespace)
        if expected and expected.split() != printed.getvalue().split():
            sys.exit(f"{page.name} shows\n{expected}\nbut its code prints\n{printed.getvalue()}")


def main(pages: list[Path]) -> None:
    for page in pages:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, str(DOCS / "run_code.py"), "--page", str(page.resolve())]
            subprocess.run(command, cwd=folder, env=os.environ | {"MPLBACKEND": "Agg"}, check=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--page"]:
        run_page(Path(sys.argv[2]))
    else:
        every = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
        pages = [Path(name) for name in sys.argv[1:]] or every
        main([page for page in pages if "```python" in page.read_text(encoding="utf-8")])
