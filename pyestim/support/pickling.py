"""Pickles what holds a user's functions and models, which are often lambdas and closures."""

import io
import weakref
from typing import Any


def by_value(thing: Any) -> bytes:
    """Bytes for `pickle.loads`."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            # A Var refers weakly to its DerivativeVar, and Pyomo does not pickle that.
            if type(part) is weakref.ref and (target := part()) is not None:
                return weakref.ref, (target,)
            return super().reducer_override(part)

    Pickler(content := io.BytesIO()).dump(thing)
    return content.getvalue()
