"""Hands jobs to joblib's workers, survives their death, and leaves none behind."""

import contextlib
import os
import pickle
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pyestim.support.interrupts import watching_signals
from pyestim.support.threads import numerical_work

_LOCAL = ("LokyBackend", "MultiprocessingBackend")
_DEATHS = ("TerminatedWorkerError", "KilledWorker")  # as loky and Dask report them
_MOST_FRUITLESS = 3  # rounds in a row in which workers died and no job was finished
_WATCH_EVERY = 0.5  # seconds

_loaded: dict[str, Any] = {}


class WorkersDiedError(Exception):
    """Workers keep dying on the jobs that are left."""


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


def do_job(work: Callable[[Any, Any], Any], shared: Any, i: int, job: Any) -> tuple[int, Any]:
    with numerical_work(), watching_signals(hold=False):
        return i, work(shared.open() if isinstance(shared, _Parcel) else shared, job)


def in_parallel(
    work: Any, shared: Any, jobs: Sequence[Any], n_jobs: int
) -> Generator[tuple[int, Any], None, None]:
    """Each job's position and result. The share of a worker that dies is done again."""
    import joblib

    backend = joblib.parallel.get_active_backend()[0]
    streams = getattr(backend, "supports_return_generator", False)
    settings: dict[str, Any] = {"return_as": "generator_unordered" if streams else "list"}
    if type(backend).__name__ in _LOCAL and "initializer" not in backend.backend_kwargs:
        settings |= {"initializer": _end_with, "initargs": (os.getpid(),)}
    waiting, fruitless = dict(enumerate(jobs)), 0
    with _delivered(shared, backend) as parcel:
        while waiting:
            tasks = [joblib.delayed(do_job)(work, parcel, *job) for job in waiting.items()]
            try:
                for i, found in joblib.Parallel(n_jobs, **settings)(tasks):
                    del waiting[i]
                    yield i, found
            except Exception as error:
                if type(error).__name__ not in _DEATHS:
                    raise
                fruitless = fruitless + 1 if len(waiting) == len(tasks) else 0
                if fruitless == _MOST_FRUITLESS:
                    raise WorkersDiedError from error
                # The job that is to blame was among the first, and must not hold up the rest.
                for i in list(waiting)[: joblib.effective_n_jobs(n_jobs)]:
                    waiting[i] = waiting.pop(i)


def _end_with(parent: int) -> None:
    """In a worker: leave as soon as the parent has gone, however that ended."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_EVERY)
        os._exit(1)

    if os.getppid() == parent or not _exists(parent):  # It may be a grandchild, which cannot tell.
        threading.Thread(target=watch, daemon=True).start()


def _exists(process: int) -> bool:
    try:
        os.getpgid(process)
    except ProcessLookupError:
        return False
    except (AttributeError, OSError):  # Windows has no such call.
        pass
    return True


@contextlib.contextmanager
def _folder() -> Iterator[str]:
    """If this process is killed, joblib's tracker removes it once the workers have gone too."""
    from joblib.externals.loky.backend import resource_tracker

    with tempfile.TemporaryDirectory(prefix="pyestim-") as folder:
        resource_tracker.register(folder, "folder")
        try:
            yield folder
        finally:
            resource_tracker.unregister(folder, "folder")


@contextlib.contextmanager
def _delivered(shared: Any, backend: Any) -> Iterator[Any]:
    """A stand-in for `shared` that is small enough to go with every job."""
    import cloudpickle  # It sends functions from a notebook, such as external ones, by value.

    kind, token = type(backend).__name__, uuid.uuid4().hex
    if getattr(backend, "supports_sharedmem", False):
        yield shared
    elif kind == "DaskDistributedBackend":
        # As a task's result, not scattered: the scheduler can then rebuild it if workers die.
        pickled = cloudpickle.dumps(shared)
        future = backend.client.submit(_Parcel, token, pickled, key=f"problem-{token}")
        try:
            yield future
        finally:
            future.release()
    elif kind in _LOCAL:
        with _folder() as folder:
            path = os.path.join(folder, "problem")
            with open(path, "wb") as file:
                cloudpickle.dump(shared, file)
            yield _Parcel(token, path)
    else:
        yield _Parcel(token, cloudpickle.dumps(shared))
