"""Opens the files that users name, so that a mistake or a failure midway loses nothing."""

import contextlib
import errno
import os
import shutil
import uuid
from typing import Any

from pyestim.support.errors import ArgumentError


def path_name(path: Any, where: str) -> str:
    """The path as text. Anything else is refused, such as an open file or None."""
    if not isinstance(path, str | bytes | os.PathLike) or "\0" in os.fsdecode(path):
        raise ArgumentError(
            f"{where} needs the path of a file, as text or a pathlib.Path, and not {path!r:.60}."
        )
    return os.fsdecode(path)


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text beside `path`, then put it in its place."""
    name = path_name(path, "Writing")
    target = os.path.realpath(os.path.expanduser(name))
    draft = os.path.join(os.path.dirname(target), f".{uuid.uuid4().hex}.tmp")
    try:
        _require_writable(target)
        with open(draft, "x", encoding="utf-8", errors="backslashreplace", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if os.path.isfile(target):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise ArgumentError(
            f"Cannot write {name}: {error.strerror or error}. Give the name of a file that is not "
            "write-protected, in a folder that exists and may be written to."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)


def _require_writable(target: str) -> None:
    """Renaming asks only the folder's permission, and would replace a device as readily."""
    if os.path.isfile(target):
        os.close(os.open(target, os.O_WRONLY))
    elif os.path.exists(target):
        raise OSError(errno.EINVAL, "It is a folder or a device")
