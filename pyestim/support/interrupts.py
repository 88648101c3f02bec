"""Makes Ctrl-C arrive, although CasADi may swallow it or turn it into another error."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

# Those whose handlers raise, to stop a program or to limit its time.
_NAMES = ("SIGINT", "SIGTERM", "SIGALRM", "SIGVTALRM", "SIGBREAK")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]


@contextlib.contextmanager
def watching_signals(hold: bool) -> Iterator[list[BaseException]]:
    """Whatever a signal's handler raises in the block is raised again at its end.

    With `hold`, it is only raised then. The list shows it meanwhile, and others may add to it.
    """
    raised: list[BaseException] = []
    is_main = threading.current_thread() is threading.main_thread()
    handlers: dict[int, Any] = {number: signal.getsignal(number) for number in _SIGNALS if is_main}
    handlers = {number: handler for number, handler in handlers.items() if callable(handler)}

    def note(number: int, frame: Any) -> None:
        try:
            handlers[number](number, frame)
        except BaseException as error:
            raised.append(error)
            if not (hold and is_open):
                raise

    is_open = True
    try:
        for number in handlers:
            signal.signal(number, note)
        yield raised
    except Exception:
        if not raised:
            raise
    finally:
        is_open = False
        for number, handler in handlers.items():
            if signal.getsignal(number) is note:
                signal.signal(number, handler)
    if raised:
        raise raised[0]
