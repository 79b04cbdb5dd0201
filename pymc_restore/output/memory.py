"""Whether a run's output would fit in memory."""

import psutil

from pymc_restore.errors import RestoreError
from pymc_restore.process.tallies import DRAW

_USABLE_SHARE = 0.7
_CHAIN_BYTES = 4000  # a chain's generator, blocks and bookkeeping


def usable_memory() -> float:
    """Return the bytes that a run may take."""
    return _USABLE_SHARE * psutil.virtual_memory().total


def bytes_needed(draws: int, chains: int, row_bytes: int) -> int:
    """Estimate a run's memory, given the bytes of one state and its variables."""
    return chains * (_CHAIN_BYTES + draws * (row_bytes + 2 * DRAW.itemsize))


def too_large(what: str, needed: float, remedy: str) -> RestoreError:
    """Return the error for something that does not fit."""
    return RestoreError(
        f"{what} would need {needed / 1e9:,.1f} GB of memory, too large for this machine. {remedy}."
    )


def check_size(draws: int, chains: int, row_bytes: int = 8) -> None:
    """Refuse a run whose draws would not fit. The default is the least that a draw can take."""
    if (needed := bytes_needed(draws, chains, row_bytes)) > usable_memory():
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
