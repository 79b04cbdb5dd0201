"""Once draws exist, Ctrl-C is heard only where it can be answered without losing them."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_state = threading.local()


def _on_interrupt(*_: Any) -> None:
    if getattr(_state, "open", False):
        _state.open = False  # a second one must not strike the code that answers this one
        raise KeyboardInterrupt
    _state.pending = True


@contextmanager
def deferred() -> Iterator[None]:
    """Hold Ctrl-C back within a block, until a part of it that is `heard`."""
    if threading.current_thread() is not threading.main_thread():  # no other gets signals
        yield
        return
    if (usual := signal.getsignal(signal.SIGINT)) is not signal.default_int_handler:
        yield  # it is ignored, or is the program's own business
        return
    _state.pending = False
    signal.signal(signal.SIGINT, _on_interrupt)
    try:
        yield
    finally:
        _state.pending = False
        signal.signal(signal.SIGINT, usual)


@contextmanager
def heard() -> Iterator[None]:
    """Let Ctrl-C raise within a block, also one that was held back."""
    try:
        _state.open = True
        if getattr(_state, "pending", False):
            _state.pending = False
            raise KeyboardInterrupt
        yield
    finally:
        _state.open = False
