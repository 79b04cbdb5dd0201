"""Share out arithmetic that releases the GIL, on the threads that a run was given."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import Context, ContextVar, copy_context
from typing import Any

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def lending(pool: ThreadPoolExecutor | None) -> Iterator[None]:
    """Let `in_parallel` use a pool, within a block."""
    before = _pool.get()
    _pool.set(pool)
    try:
        yield
    finally:
        _pool.set(before)


def on_threads(pool: ThreadPoolExecutor, function: Callable, tasks: Sequence[tuple]) -> Iterator:
    """Yield `function(*task)` for each task, in order."""
    context: Context = copy_context()  # which holds NumPy's error state
    context.run(_pool.set, None)  # a task that waited for its own pool could wait for ever
    return pool.map(lambda task: context.copy().run(function, *task), tasks)


def in_parallel(function: Callable, items: Sequence[Any]) -> list:
    """Return `function(item)` for each item. How work is cut must not depend on the threads."""
    if (pool := _pool.get()) is None or len(items) < 2:
        return list(map(function, items))
    return list(on_threads(pool, function, [(x,) for x in items]))
