"""Opens a pyplot figure, and shows or saves it. matplotlib is imported only then."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from pyestim.parmest._checks import require

FileName = str | os.PathLike[str] | None


@contextlib.contextmanager
def figure_for(filename: FileName, size: tuple[float, float] | None = None) -> Iterator[Any]:
    """A new figure. Afterwards it is shown, or with a file name saved and closed."""
    valid = filename is None or isinstance(filename, str | os.PathLike)
    require(valid, "filename", filename, "the name of a file, or None to show the plot")
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=size, layout="constrained")
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(pyplot.close, figure)
        yield figure
        if filename is None:
            cleanup.pop_all()
            pyplot.show()
        else:
            figure.savefig(filename)
