"""Keeps the solvers on one thread."""

import contextlib
import functools
import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

_NEVER_THREADED = 4000
# Also for building and reading models, since Pyomo's loggers are shared by all threads.
one_caller = threading.RLock()


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def numerical_work(size: float = math.inf) -> Iterator[None]:
    """One caller at a time, one BLAS thread, and no floating-point warnings.

    MUMPS is not thread-safe. The dense matrices are too small to gain from threads, which on a
    busy machine can cost a factor of ten and would make the last digits depend on their number.
    Overflow and NaN are how a trial point fails, and every result is tested for them.

    `size` is that of the largest matrix. Finding the thread pools takes longer than a small fit.
    """
    pools = _thread_pools() if size > _NEVER_THREADED else None
    with (
        one_caller,
        pools.limit(limits=1) if pools else contextlib.nullcontext(),
        np.errstate(all="ignore"),
    ):
        yield
