"""Whether a run's output would fit in memory."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pymc_restore.errors import RestoreError
from pymc_restore.process.tallies import DRAW

if sys.platform != "win32":
    import resource

_USABLE_SHARE, _SPARE_BYTES = 0.7, 1e8
_CHAIN_BYTES = 4000  # a chain's generator, blocks and bookkeeping
_GROUPS, _OWN = Path("/sys/fs/cgroup"), Path("/proc/self")


def _group_limits() -> Iterator[int]:
    """Yield the limits of this process's control group and of all above it, as Slurm sets them."""
    own = [""]
    with suppress(OSError):
        own += [line.split(":", 2)[-1] for line in (_OWN / "cgroup").read_text().splitlines()]
    groups = [Path(name.lstrip("/")) for name in own]
    for group in (x for inner in groups for x in (inner, *inner.parents)):
        for file in group / "memory.max", "memory" / group / "memory.limit_in_bytes":
            with suppress(OSError, ValueError):
                yield int((_GROUPS / file).read_text())


def _room_under_ulimits() -> Iterator[int]:
    if sys.platform == "win32":
        return
    pages = [0] * 6
    with suppress(OSError):
        pages = list(map(int, (_OWN / "statm").read_text().split()))
    for kind, used in (resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5]):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - used * resource.getpagesize()


def usable_memory(held: float = 0.0) -> float:
    """Return the bytes that a run may take, which has `held` some already."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        total = 16 * 10**9
    rooms = (held + room - _SPARE_BYTES for room in _room_under_ulimits())
    return min([_USABLE_SHARE * min([total, *_group_limits()]), *rooms])


def bytes_needed(draws: int, chains: int, row_bytes: int) -> int:
    """Estimate a run's memory, given the bytes of one state and its variables."""
    return chains * (_CHAIN_BYTES + draws * (row_bytes + 2 * DRAW.itemsize))


def too_large(what: str, needed: float, remedy: str) -> RestoreError:
    """Return the error for something that does not fit."""
    return RestoreError(
        f"{what} would need {needed / 1e9:,.1f} GB of memory, too large for this machine or for "
        f"the limits of this process. {remedy}."
    )


def check_size(draws: int, chains: int, row_bytes: int = 8, held: float = 0.0) -> None:
    """Refuse a run whose draws would not fit. The default is the least that a draw can take."""
    if (needed := bytes_needed(draws, chains, row_bytes)) > usable_memory(held):
        raise too_large(
            f"{chains:,} chains of {draws:,} draws",
            needed,
            "Take fewer draws or chains, or keep fewer variables with `var_names`",
        )


def check_ess(target_ess: float | None, row_bytes: int = 8) -> None:
    """Refuse an ESS that would not fit, even if every draw were independent."""
    if target_ess and (needed := bytes_needed(int(target_ess), 1, row_bytes)) > usable_memory():
        remedy = "Lower it, or keep fewer variables with `var_names`"
        raise too_large(f"A `target_ess` of {target_ess:.3g}", needed, remedy)
