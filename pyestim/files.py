"""Writes files so that a failure midway leaves the old one whole."""

import contextlib
import os
import shutil
import uuid

from pyestim.errors import ArgumentError


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text beside `path`, then put it in its place."""
    target = os.path.realpath(os.path.expanduser(path))
    draft = os.path.join(os.path.dirname(target), f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "x", encoding="utf-8", errors="backslashreplace", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if os.path.isfile(target):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise ArgumentError(
            f"Cannot write {os.fspath(path)}: {error.strerror or error}. Give the name of a file "
            "in a folder that exists and may be written to."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)
