"""Whether a run's output would fit in memory."""

import os
from contextlib import suppress
from pathlib import Path

from pymc_restore.errors import RestoreError
from pymc_restore.process.tallies import DRAW

_USABLE_SHARE = 0.7
_CHAIN_BYTES = 4000  # a chain's generator, blocks and bookkeeping
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def usable_memory() -> float:
    """Return the bytes that a run may take, of the machine's or its container's memory."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        total = 16 * 10**9
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(name).read_text()))
    return _USABLE_SHARE * total


def bytes_needed(draws: int, chains: int, row_bytes: int) -> int:
    """Estimate a run's memory, given the bytes of one state and its variables."""
    return chains * (_CHAIN_BYTES + draws * (row_bytes + 2 * DRAW.itemsize))


def too_large(what: str, needed: float, remedy: str) -> RestoreError:
    """Return the error for something that does not fit."""
    return RestoreError(
        f"{what} would need {needed // 10**9:,.0f} GB of memory, too large for this machine. "
        f"{remedy}."
    )


def check_size(draws: int, chains: int, row_bytes: int = 8) -> None:
    """Refuse a run whose draws would not fit. The default is the least that a draw can take."""
    if (needed := bytes_needed(draws, chains, row_bytes)) > usable_memory():
        raise too_large(
            f"{chains:,} chains of {draws:,} draws",
            needed,
            "Take fewer draws or chains, or keep fewer variables with `var_names`",
        )
