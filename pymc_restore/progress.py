"""A line of status for long waits."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.text import Text

_QUIET_SECONDS = 1.0


@contextmanager
def status_line(enabled: bool) -> Iterator[Callable[[str], None]]:
    """Yield `show(text)`. Nothing appears during the first second, and the line clears itself."""
    start = time.monotonic()
    live = Live(console=Console(stderr=True), transient=True, auto_refresh=False)

    def show(text: str) -> None:
        elapsed = time.monotonic() - start
        if enabled and elapsed > _QUIET_SECONDS:
            live.start()
            live.update(Text(f"{text} ({elapsed:.0f} s)"), refresh=True)

    try:
        yield show
    finally:
        live.stop()
