"""Python's garbage collector, while a compiler is at work."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_MOST_UNCOLLECTED = 3_000_000  # objects; a dozen small models make about so many
_uncollected = 0


@contextmanager
def collector_paused() -> Iterator[None]:
    """Put off garbage collection, which a compiler's many new objects would keep setting off."""
    global _uncollected
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            _uncollected += gc.get_count()[0]
            gc.freeze()  # which, with the next line, makes them old without visiting any
            gc.unfreeze()
            gc.enable()
        if _uncollected > _MOST_UNCOLLECTED:
            _uncollected = 0
            gc.collect()
