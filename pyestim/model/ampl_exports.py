"""What the AMPL Solver Library's `funcadd.h` promises a library of functions.

Most of it is C's own stdio. Whatever cannot be supplied is a stub that notes its use, so that the
call ends in an error and not in a jump to nowhere.
"""

import atexit
import contextlib
import ctypes
import os
from collections.abc import Callable
from ctypes import CFUNCTYPE, c_char_p, c_int, c_long, c_size_t, c_ulong, c_void_p
from typing import Any

_DATE = 20160307  # from which the structure has had all these members
_MEMBERS = (  # noqa: SIM905 (A list would take a line for each.)
    "StdErr Addfunc ASLdate FprintF PrintF SprintF VfprintF VsprintF Strtod Crypto asl AtExit "
    "AtReset Tempmem Add_table_handler Private Qsortv StdIn StdOut Clearerr Fclose Fdopen Feof "
    "Ferror Fflush Fgetc Fgets Fileno Fopen Fputc Fputs Fread Freopen Fscanf Fseek Ftell Fwrite "
    "Pclose Perror Popen Puts Rewind Scanf Setbuf Setvbuf Sscanf Tempnam Tmpfile Tmpnam Ungetc AI "
    "Getenv Breakfunc Breakarg SnprintF VsnprintF Addrand Addrandinit"
).split()
_MAY_BE_NULL = ("ASLdate", "asl", "Private", "AI", "Breakfunc", "Breakarg")
_STREAMS = {"StdIn": (0, b"r"), "StdOut": (1, b"w"), "StdErr": (2, b"w")}
RANDOM_VALUED = 4  # a bit of a function's type

_Comparison = CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)


class _ExportTable(ctypes.Structure):
    _fields_ = tuple((name, c_long if name == "ASLdate" else c_void_p) for name in _MEMBERS)


class Exports:
    """One library's `AmplExports`. It must live as long as the library is used."""

    def __init__(self, add_function: Callable[[bytes, int, int, int, int | None], None]) -> None:
        self.structure, self.lacking = _ExportTable(ASLdate=_DATE), list[str]()
        self._runtime = ctypes.CDLL(None if os.name == "posix" else "msvcrt")
        self._callbacks: list[Any] = []
        self._memory: dict[int | None, list[Any]] = {}
        pointer, with_data = c_void_p, CFUNCTYPE(None, c_void_p)

        def add(name: bytes, address: int, kind: int, count: int, data: int, _: int) -> None:
            add_function(name, address, kind, count, data)

        def add_random(name: bytes, address: int, _: int, kind: int, *rest: int) -> None:
            add(name, address, kind | RANDOM_VALUED, *rest)

        rest, seeding = (c_int, c_int, pointer, pointer), CFUNCTYPE(None, pointer, c_ulong)
        # For each: the function, its result's type, and those of its arguments.
        exports: dict[str, tuple[Any, ...]] = {
            "Addfunc": (add, None, c_char_p, pointer, *rest),
            "Addrand": (add_random, None, c_char_p, pointer, pointer, *rest),
            "Addrandinit": (lambda _, seed, data: seed(data, 1), None, pointer, seeding, pointer),
            "AtExit": (self._at_exit, None, pointer, with_data, pointer),
            "AtReset": (self._at_exit, None, pointer, with_data, pointer),
            "Tempmem": (self._allocate, pointer, pointer, c_size_t),
            "Qsortv": (self._sort, None, pointer, c_size_t, c_size_t, _Comparison, pointer),
            "Add_table_handler": (lambda: None, None),  # Only AMPL itself reads tables.
        }
        for name in (name for name in _MEMBERS if name not in _MAY_BE_NULL):
            if name in _STREAMS:
                address = self._stream(name)
            elif name in exports:
                address = self._callback(*exports[name])
            elif routine := self._routine(name.lower()):
                address = ctypes.cast(routine, c_void_p).value
            else:
                address = self._callback(lambda name=name: self.lacking.append(name), c_void_p)
            setattr(self.structure, name, address)

    def _routine(self, name: str) -> Any:
        return getattr(self._runtime, name, None) or getattr(self._runtime, f"_{name}", None)

    def _callback(self, function: Callable[..., Any], *types: Any) -> int | None:
        self._callbacks.append(CFUNCTYPE(*types)(function))
        return ctypes.cast(self._callbacks[-1], c_void_p).value

    def _stream(self, name: str) -> int | None:
        """By its name on Linux or on macOS; elsewhere, a new stream on the same descriptor."""
        for symbol in (name.lower(), f"__{name.lower()}p"):
            with contextlib.suppress(ValueError):
                return c_void_p.in_dll(self._runtime, symbol).value
        fdopen = self._routine("fdopen")
        fdopen.restype = c_void_p
        return int(fdopen(*_STREAMS[name]))

    def _at_exit(self, _: int, function: Callable[[int], None], data: int) -> None:
        atexit.register(function, data)

    def _allocate(self, owner: int | None, size: int) -> int:
        self._memory.setdefault(owner, []).append(block := ctypes.create_string_buffer(size))
        return ctypes.addressof(block)

    def _sort(self, base: int, count: int, size: int, compare: Any, data: int) -> None:
        plain = CFUNCTYPE(c_int, c_void_p, c_void_p)(lambda a, b: compare(a, b, data))
        self._runtime.qsort(c_void_p(base), c_size_t(count), c_size_t(size), plain)

    def finish_call(self, owner: int) -> None:
        """Free the memory that a call asked for, and show what it printed."""
        self._memory.pop(owner, None)
        self._runtime.fflush(c_void_p(self.structure.StdOut))
