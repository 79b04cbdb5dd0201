"""Progress displays."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

_QUIET_SECONDS = 1.0


@contextmanager
def tuning_bar(enabled: bool) -> Iterator[Callable[[str, float, str], None]]:
    """Yield `show(stage, share of its budget spent, news)`.

    Nothing appears during the first second, and the bar clears itself.
    """
    start = time.monotonic()
    columns = (
        TextColumn("Restore is tuning: {task.description}"),
        BarColumn(bar_width=12),
        TextColumn("{task.percentage:.0f}% of its budget; {task.fields[news]}"),
        TimeElapsedColumn(),
    )
    bar = Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False)
    task = bar.add_task("", total=1.001, news="")  # a full bar would stop its clock

    def show(stage: str, spent: float, news: str) -> None:
        if enabled and time.monotonic() - start > _QUIET_SECONDS:
            bar.update(task, description=stage, completed=spent, news=news)
            bar.start()
            bar.refresh()

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()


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
