"""Runs the jobs of a sweep, here or through joblib, with progress and a safe Ctrl-C."""

import contextlib
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pyestim.errors import ArgumentError, warn
from pyestim.optimize.threads import numerical_work

Shared = TypeVar("Shared")
Found = TypeVar("Found")

_PATIENCE = 2  # seconds of work before a progress bar appears unasked

_loaded: dict[str, Any] = {}


@dataclass(frozen=True)
class Execution:
    """How the user wants a sweep to be run."""

    n_jobs: int = 1
    progress: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.n_jobs, int | np.integer | None) or self.n_jobs == 0:
            raise ArgumentError(
                f"n_jobs is {self.n_jobs!r}. Give a number of processes, or -1 for all there are."
            )


def check_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ArgumentError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return int(value)


def root_seed(seed: Any) -> int:
    """The entropy that each job derives its own generator from."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    return check_count(seed, "seed", 0)


def chunks(count: int, size: int) -> list[range]:
    """Split the work by the problem's size alone, so that `n_jobs` cannot change the result."""
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def run_in_batches(
    work: Callable[[Shared, Any], Sequence[Found]],
    shared: Shared,
    items: Any,
    size: int,
    execution: Execution,
    label: str,
) -> list[Found | None]:
    """A result for each item, from `work(shared, batch)` on consecutive slices of the items.

    After Ctrl-C, the items that were not finished give None.
    """
    jobs = [items[part.start : part.stop] for part in chunks(len(items), size)]
    results: list[Found | None] = [None] * len(items)
    if execution.n_jobs == 1 or len(jobs) == 1:
        finished = (_do(work, shared, i, job) for i, job in enumerate(jobs))
    else:
        finished = _in_parallel(work, shared, jobs, execution.n_jobs)
    try:
        with contextlib.closing(finished), _progress_bar(execution, label, len(items)) as advance:
            for i, found in finished:
                results[i * size : i * size + len(found)] = found
                advance(len(found))
    except KeyboardInterrupt:
        if not (done := sum(result is not None for result in results)):
            raise
        warn(f"{label} was interrupted. The result holds the {done} of {len(items)} that finished.")
    return results


@dataclass(frozen=True)
class _Parcel:
    """Shared data that a worker unpickles once, from bytes or from a file."""

    token: str
    content: bytes | str

    def open(self) -> Any:
        if self.token not in _loaded:
            _loaded.clear()
            if isinstance(self.content, bytes):
                _loaded[self.token] = pickle.loads(self.content)
            else:
                with open(self.content, "rb") as file:
                    _loaded[self.token] = pickle.load(file)
        return _loaded[self.token]


def _do(work: Callable[[Any, Any], Any], shared: Any, i: int, job: Any) -> tuple[int, Any]:
    with numerical_work():
        return i, work(shared.open() if isinstance(shared, _Parcel) else shared, job)


def _in_parallel(work: Any, shared: Any, jobs: Sequence[Any], n_jobs: int) -> Any:
    import joblib

    backend = joblib.parallel.get_active_backend()[0]
    streams = getattr(backend, "supports_return_generator", False)
    with _delivered(shared, backend) as parcel:
        parallel = joblib.Parallel(n_jobs, return_as="generator_unordered" if streams else "list")
        yield from parallel(joblib.delayed(_do)(work, parcel, i, job) for i, job in enumerate(jobs))


@contextlib.contextmanager
def _delivered(shared: Any, backend: Any) -> Iterator[Any]:
    """A stand-in for `shared` that is small enough to go with every job."""
    import cloudpickle  # It sends functions from a notebook, such as external ones, by value.

    kind, token = type(backend).__name__, uuid.uuid4().hex
    if getattr(backend, "supports_sharedmem", False):
        yield shared
    elif kind == "DaskDistributedBackend":
        # As a task's result, not scattered: the scheduler can then rebuild it if workers die.
        future = backend.client.submit(
            _Parcel, token, cloudpickle.dumps(shared), key=f"problem-{token}"
        )
        try:
            yield future
        finally:
            future.release()
    elif kind in ("LokyBackend", "MultiprocessingBackend"):
        with tempfile.TemporaryDirectory(prefix="pyestim-") as folder:
            path = os.path.join(folder, "problem")
            with open(path, "wb") as file:
                cloudpickle.dump(shared, file)
            yield _Parcel(token, path)
    else:
        yield _Parcel(token, cloudpickle.dumps(shared))


@contextlib.contextmanager
def _progress_bar(execution: Execution, label: str, total: int) -> Iterator[Callable[[int], Any]]:
    watched = (sys.stderr is not None and sys.stderr.isatty()) or _in_notebook()
    if not (watched if execution.progress is None else execution.progress):
        yield lambda _: None
        return
    from tqdm import tqdm

    asked = bool(execution.progress)
    with tqdm(total=total, desc=label, delay=0 if asked else _PATIENCE, leave=asked) as bar:
        yield bar.update


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return getattr(shell, "kernel", None) is not None
