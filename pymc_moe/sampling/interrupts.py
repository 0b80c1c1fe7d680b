"""Hold Ctrl-C back until it is safe to act on."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Yield a function that says if Ctrl-C was pressed; if so, raise on leaving.

    Raised while compiled code hands back its result, the interrupt would turn into a SystemError.
    A second Ctrl-C acts at once.
    """
    pressed = threading.Event()
    usual_handler = signal.getsignal(signal.SIGINT)
    # Only the main thread may set a handler, and one that the user has set must stay.
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or usual_handler is not signal.default_int_handler:
        yield pressed.is_set
        return

    def note_interrupt(signal_number: int, frame: FrameType | None) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, usual_handler)

    signal.signal(signal.SIGINT, note_interrupt)
    try:
        yield pressed.is_set
    finally:
        signal.signal(signal.SIGINT, usual_handler)
    if pressed.is_set():
        raise KeyboardInterrupt
