"""One line of progress, from a call to its result."""

import os
import sys
import threading
import time
from collections.abc import Callable
from datetime import timedelta
from typing import NamedTuple

from rich.console import Console


class Stage(NamedTuple):
    """A stage's place in the whole, from zero to one, and its name."""

    start: float
    end: float
    name: str


COMPILING = Stage(0.0, 0.2, "compiling")
SEARCHING = Stage(0.2, 0.45, "looking for modes")
LEARNING = Stage(0.45, 0.75, "learning their shape")
SAMPLING = Stage(0.75, 1.0, "sampling")

_TICK, _LOG_SECONDS, _WIDTH = 0.25, 20.0, 79
_writing = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit a stream that is being written to
    os.register_at_fork(
        before=_writing.acquire, after_in_parent=_writing.release, after_in_child=_writing.release
    )


def counted(n: float, noun: str) -> str:
    """Write a number with its noun."""
    return f"{n:,.0f} {noun}{'s' * (n != 1)}"


def calls_and_time(calls: int, seconds: float, to_come: float) -> str:
    """Say how many calls were made, and how long those `to_come` should take."""
    if not calls:
        return ""
    return f"{calls:,} calls, {timedelta(seconds=round(to_come * seconds / calls))} left"


class Progress:
    """Rewrites a line on a screen, and in a log prints one for each stage and every so often.

    It ticks from a thread of its own, since a compiler or a likelihood can hold up the caller.
    """

    def __init__(self, enabled: bool = False) -> None:
        self.enabled, self._stage, self._share, self._news = enabled, COMPILING, 0.0, ""
        self.result, self._start = "", time.monotonic()  # which takes the line's place at the end
        self.calls: Callable[[], str] = str  # says how the calls of a slow likelihood stand

    def __enter__(self) -> "Progress":
        self._due, self._ended = 0.0, threading.Event()
        if self.enabled:
            console = Console(stderr=True)
            self._on_screen = console.is_terminal or console.is_jupyter
            self._file = sys.stdout if console.is_jupyter else sys.stderr  # notebooks tint stderr
            self._width = min(_WIDTH, console.width - 1) if console.is_terminal else _WIDTH
            self._draw()
            threading.Thread(target=self._tick, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        with _writing:
            self._ended.set()
            if self.enabled:
                self._write(f"\r{'':{self._width}}\r" * self._on_screen)
                self._write(f"Restore: {self.result}\n" * bool(self.result))

    def show(self, stage: Stage | None, done: float = 0.0, news: str = "") -> None:
        """Say which share of a stage is `done`. None, or an earlier stage, changes only `news`."""
        is_new, self._news = stage is not None and stage > self._stage, news
        if stage and stage >= self._stage:
            share = stage.start + min(done, 0.99) * (stage.end - stage.start)
            self._stage, self._share = stage, max(self._share, share)
        if is_new and self.enabled:
            self._due = 0.0
            self._draw()

    @property
    def seconds(self) -> float:
        """The time since the call began."""
        return time.monotonic() - self._start

    def _tick(self) -> None:
        while not self._ended.wait(_TICK):
            self._draw()

    def _write(self, text: str) -> None:
        print(text, end="", file=self._file, flush=True)

    def _draw(self) -> None:
        with _writing:
            if self._ended.is_set() or (elapsed := self.seconds) < self._due:
                return
            news = "; ".join(filter(None, [self._news, self.calls()]))
            line = (
                f"Restore {timedelta(seconds=int(elapsed))} {self._share:3.0%} {self._stage.name}"
            )
            line = (line + f" ({news})" * bool(news))[: self._width]
            # With the cursor at the start, a warning overwrites the line and does not join it.
            self._write(f"\r{line:{self._width}}\r" if self._on_screen else line + "\n")
            self._due = 0.0 if self._on_screen else elapsed + _LOG_SECONDS
