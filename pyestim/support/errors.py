"""The errors and warnings that pyestim raises, and the phrases that their messages share."""

import contextlib
import difflib
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from pyestim.support.encoding import printable


class PyestimError(Exception):
    """The base of every error that pyestim raises."""

    def __str__(self) -> str:
        return printable(super().__str__())


class ModelError(PyestimError, ValueError):
    """A model or its labels cannot be fitted as they stand."""


class DataError(PyestimError, ValueError):
    """A measurement, a data file or a saved fit cannot be used."""


class ArgumentError(PyestimError, ValueError):
    """An argument is invalid, or asks for something that this fit cannot give."""


class FitError(PyestimError, RuntimeError):
    """The solver did not reach an optimum.

    Attributes:
        status: IPOPT's return status.
        theta: The parameters at the last point, as a Series. It can be passed as `start`.
        violations: The worst constraints at that point, by name, with their residuals.
    """

    def __init__(
        self,
        message: str,
        status: str = "",
        theta: Any = None,
        violations: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.theta = theta
        self.violations = dict(violations or {})


class PyestimWarning(UserWarning):
    """The base of every warning that pyestim gives."""

    def __str__(self) -> str:
        return printable(super().__str__())


def warn(message: str) -> None:
    """Give a warning that points at the user's line, however deep the call."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe())]
    outermost = max(depth for depth, file in enumerate(files) if file.startswith(package))
    warnings.warn(message, PyestimWarning, stacklevel=outermost + 2)


def call_user_function(function: Callable[..., Any], what: str, *arguments: Any) -> Any:
    """Call a function that the user gave, so that an error in it says which and where."""
    try:
        return function(*arguments)
    except PyestimError:
        raise
    except Exception as error:
        message = f"{what} raised {type(error).__name__}: {error}. The traceback above shows where."
        if type(error).__name__ == "ApplicationError" and "ipopt" in str(error).lower():
            message += (
                " If the solver was created outside get_labeled_model(), call "
                "pyestim.register_ipopt() before creating it."
            )
        raise ModelError(message) from error


@contextlib.contextmanager
def about_experiment(name: str) -> Iterator[None]:
    """Put the experiment's name in front of any complaint about its model or data."""
    try:
        yield
    except (ModelError, DataError) as error:
        if not str(error).startswith("Experiment '"):
            error.args = (f"Experiment '{name}': {error}",)
        raise


def listing(names: Iterable[object], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    texts = [str(name) for name in names]
    if len(texts) > most:
        return f"{', '.join(texts[:most])} and {len(texts) - most} more"
    return ", ".join(texts)


def unknown_name(what: str, name: object, known: Sequence[str], where: str) -> ArgumentError:
    """The error for a name that is not among `known`, with the closest one suggested."""
    folded = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), list(folded), n=1, cutoff=0.4)
    hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
    choices = listing(known, 12) or "none"
    return ArgumentError(f"{where}: there is no {what} {name!r}.{hint} The choices are: {choices}.")
