"""Progress displays."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from datetime import timedelta

from rich.console import Console
from rich.live import Live
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

_QUIET_SECONDS, _REFRESH_SECONDS = 1.0, 0.1
COMPILING = "compiling"
_OVERRUN = 0.25  # of the calls so far: what is expected once the usual number has passed


def _calls_and_time(calls: int, seconds: float, to_come: float | None) -> str:
    """Say how many calls were made, the time for each, and that for the calls still `to_come`."""
    if not calls:
        return ""
    text = f"{calls:,} calls at {seconds / calls:.2g} s"
    if to_come is None:
        return text
    return f"{text}, about {timedelta(seconds=round(to_come * seconds / calls))} left"


@contextmanager
def compiling(enabled: bool) -> Iterator[None]:
    """Say on a screen that the model is being compiled, until that is done."""
    console = Console(stderr=True)
    shown = enabled and (console.is_terminal or console.is_jupyter)
    message = f"Restore is {COMPILING} the model"
    with (
        Live(message, console=console, transient=True, auto_refresh=False)
        if shown
        else nullcontext()
    ):
        yield


class TuningBar:
    """Shows the stage and the calls. Nothing appears in the first second, and it clears itself.

    `calls` counts those made. The time left comes from the `usual` number and from the `limit`.
    On a `first_run`, each stage has to compile a part of the sampler.
    """

    def __init__(
        self,
        enabled: bool,
        calls: Callable[[], int],
        usual: int | None,
        limit: int | None,
        first_run: bool,
    ) -> None:
        self._enabled, self._calls, self._usual, self._limit = enabled, calls, usual, limit
        self._start = time.monotonic()
        self._due = self._start + _QUIET_SECONDS
        columns = (
            TextColumn(
                f"Restore is tuning{f', and {COMPILING} itself once' * first_run}: "
                + "{task.description}\n{task.fields[calls]}"
            ),
            BarColumn(bar_width=8),
            TextColumn("{task.percentage:.0f}% of its budget\n{task.fields[news]}"),
            TimeElapsedColumn(),
        )
        console = Console(stderr=True)
        self._on_screen = console.is_terminal or console.is_jupyter
        self._bar = Progress(*columns, console=console, transient=True, auto_refresh=False)
        # A full bar would stop its clock.
        self._task = self._bar.add_task("starting", total=1.001, news="", calls="")

    def show(self, stage: str, spent: float, news: str) -> None:
        """Show a stage, and the share of its budget that it has spent."""
        self._bar.update(self._task, description=stage, completed=spent, news=news)
        # Nothing can be shown once a compiler is at work.
        self._due = (
            0
            if stage == COMPILING and self._on_screen
            else min(self._due, self._start + _QUIET_SECONDS)
        )
        self.refresh()

    def refresh(self) -> None:
        """Bring the calls up to date."""
        if not self._enabled or (now := time.monotonic()) < self._due:
            return
        calls = self._calls()
        bounds = [max(self._usual - calls, _OVERRUN * calls)] if self._usual else []
        bounds += [self._limit - calls] if self._limit else []
        text = _calls_and_time(calls, now - self._start, min(bounds, default=None))
        self._bar.update(self._task, calls=text)
        self._bar.start()
        self._bar.refresh()
        self._due = now + _REFRESH_SECONDS

    def close(self) -> None:
        """Remove the bar."""
        if self._bar.live.is_started:
            self._bar.stop()


@contextmanager
def draws_bar(enabled: bool, before: int = 0) -> Iterator[Callable[..., None]]:
    """Yield `show(draws, wanted, tours, ess, calls)`. The run had `before` draws at its start."""
    figures = "{task.completed:,}/{task.total:,} draws a chain, {task.fields[tours]:,} tours, "
    figures += "ESS {task.fields[ess]:,.0f}\n{task.fields[calls]}"
    columns = BarColumn(), TextColumn(figures), TimeElapsedColumn()
    # No refreshing thread: the process may fork while the bar is up.
    bar = Progress(*columns, console=Console(stderr=True), auto_refresh=False)
    task, start = bar.add_task("", total=1, tours=0, ess=0.0, calls=""), time.monotonic()

    def show(draws: int, wanted: int, tours: int, ess: float, calls: int = 0) -> None:
        to_come = calls * (wanted - draws) / (draws - before) if before < draws < wanted else None
        text = _calls_and_time(calls, time.monotonic() - start, to_come)
        bar.update(task, completed=draws, total=wanted, tours=tours, ess=ess, calls=text)
        bar.start()
        bar.refresh()

    try:
        yield show if enabled else lambda *_: None
    finally:
        if bar.live.is_started:
            bar.stop()
