"""Progress displays."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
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


@contextmanager
def draws_bar(enabled: bool) -> Iterator[Callable[[int, int, int, float], None]]:
    """Yield `show(draws, wanted, tours, ess)`, which updates a progress bar."""
    figures = "{task.completed:,}/{task.total:,} draws a chain, {task.fields[tours]:,} tours, "
    columns = BarColumn(), TextColumn(figures + "ESS {task.fields[ess]:,.0f}"), TimeElapsedColumn()
    # No refreshing thread: the process may fork while the bar is up.
    bar = Progress(*columns, console=Console(stderr=True), auto_refresh=False)
    task = bar.add_task("", total=1, tours=0, ess=0.0)

    def show(draws: int, wanted: int, tours: int, ess: float) -> None:
        bar.update(task, completed=draws, total=wanted, tours=tours, ess=ess)
        bar.start()
        bar.refresh()

    try:
        yield show if enabled else lambda *_: None
    finally:
        if bar.live.is_started:
            bar.stop()
