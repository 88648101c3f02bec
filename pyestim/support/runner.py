"""Runs the jobs of a sweep, here or through joblib, with progress and a safe Ctrl-C."""

import contextlib
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pyestim.support.errors import ArgumentError, FitError, warn
from pyestim.support.workers import WorkersDiedError, do_job, in_parallel

Shared = TypeVar("Shared")
Found = TypeVar("Found")

_PATIENCE = 2  # seconds of work before a progress bar appears unasked


class PartlyDone(KeyboardInterrupt):
    """Ctrl-C in a job that has finished some of its items. The others' `results` are None."""

    def __init__(self, results: Sequence[Any] = ()) -> None:
        self.results = results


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

    After Ctrl-C, or if workers keep dying, the items that were not finished give None.
    """
    jobs = [items[part.start : part.stop] for part in chunks(len(items), size)]
    results: list[Found | None] = [None] * len(items)
    finished = finished_jobs(work, shared, jobs, execution.n_jobs)
    try:
        with contextlib.closing(finished), progress_bar(execution, label, len(items)) as advance:
            for i, found in finished:
                results[i * size : i * size + len(found)] = found
                advance(len(found))
    except KeyboardInterrupt:
        if not (done := sum(result is not None for result in results)):
            raise
        warn(f"{label} was interrupted. The result holds the {done} of {len(items)} that finished.")
    except WorkersDiedError as error:
        cause = f"{label}: its worker processes keep dying, as they do when memory runs out."
        remedy = "Use fewer n_jobs; with n_jobs=1, a crash of the model shows its cause."
        if not (done := sum(result is not None for result in results)):
            raise FitError(f"{cause} {remedy}") from error.__cause__
        warn(f"{cause} The result holds the {done} of {len(items)} that finished. {remedy}")
    return results


def finished_jobs(
    work: Any, shared: Any, jobs: Sequence[Any], n_jobs: int
) -> Generator[tuple[int, Any], None, None]:
    """Each job's position and result, as it is finished."""
    if n_jobs == 1 or len(jobs) == 1:
        return _in_turn(work, shared, jobs)
    return in_parallel(work, shared, jobs, n_jobs)


def _in_turn(work: Any, shared: Any, jobs: Sequence[Any]) -> Generator[tuple[int, Any], None, None]:
    for i, job in enumerate(jobs):
        try:
            found = do_job(work, shared, i, job)
        except PartlyDone as interruption:
            yield i, interruption.results
            raise KeyboardInterrupt from None
        yield found


@contextlib.contextmanager
def progress_bar(execution: Execution, label: str, total: int) -> Iterator[Callable[..., None]]:
    """Gives a function to call with what was just done, and with what is left if that changes."""
    if not _is_shown(execution.progress):
        yield lambda *_: None
        return
    from tqdm import tqdm

    asked = bool(execution.progress)
    with tqdm(total=total, desc=label, delay=0 if asked else _PATIENCE, leave=asked) as bar:

        def advance(done: int, left: int | None = None) -> None:
            bar.total = bar.total if left is None else bar.n + done + left
            bar.update(done)

        yield advance


@contextlib.contextmanager
def status_line(progress: bool | None, label: str) -> Iterator[Callable[[str], None] | None]:
    """For work of unknown length. It gives a function to call with what is being done, or None."""
    if not _is_shown(progress):
        yield None
        return
    from tqdm import tqdm

    style = {"bar_format": "{desc} [{elapsed}]", "miniters": 0, "leave": bool(progress)}
    with tqdm(desc=label, delay=0 if progress else _PATIENCE, **style) as line:

        def show(stage: str) -> None:
            text = f"{label}: {stage}"
            is_new, line.desc = text != line.desc, text
            if is_new and progress:
                line.refresh()
            line.update(0)

        yield show


def _is_shown(progress: bool | None) -> bool:
    is_watched = (sys.stderr is not None and sys.stderr.isatty()) or _in_notebook()
    return is_watched if progress is None else bool(progress)


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return getattr(shell, "kernel", None) is not None
