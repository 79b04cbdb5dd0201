"""What is known of a run before its first draw. It is all stored among the sampler stats."""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple


class Flag(enum.IntFlag):
    """The bits of `restore_flags`."""

    COMPOUND = 1
    SEARCH_UNFINISHED = 2
    WEAK_REGENERATION = 4
    UNSETTLED = 8
    NAN_IN_SEARCH = 16
    MU_MISSES_MODE = 32
    TRUNCATED = 64
    FUNNEL = 128
    BY_HAND = 256  # no fault: the user set `regeneration`, `log_c` or `holding_rate`
    # What `tuning_calls` or `tuning_seconds` left no room for.
    CUT_POPULATION = 512
    CUT_SEARCH = 1024
    CUT_FIT = 2048
    CUT_CHECKS = 4096
    CUT_PILOTS = 8192
    INTERRUPTED = 16384  # the draws are those of a round of tuning


CUTS = Flag.CUT_POPULATION | Flag.CUT_SEARCH | Flag.CUT_FIT | Flag.CUT_CHECKS | Flag.CUT_PILOTS

# The shortcuts to a model's density, which a run drops if they fail its audit.
LABELS, COORDINATES, FAST_CODE, NUMBA = "labels", "coordinates", "code", "numba"
SHORTCUTS = {
    LABELS: "summing out labels",
    COORDINATES: "symmetries and whitening",
    FAST_CODE: "cached code and inlined mathematics",
    NUMBA: "compiling by numba",
}


class Traits(NamedTuple):
    """What advice may speak of, mostly free variables. Without it, that advice is not given."""

    centred: tuple[str, ...] = ()  # their scale is itself unknown
    improper: tuple[str, ...] = ()
    failing: tuple[str, ...] = ()  # their values tell where the log density is NaN
    needed_calls: float = 0.0  # of a run with enough tours, if that was beyond the default bound
    frozen: tuple[str, ...] = ()  # integers that no local move changes
    dropped: tuple[str, ...] = ()  # shortcuts, and no variables
    lost: tuple[str, ...] = ()  # where modes lie that were found, but that the plan lacks
    indexing: tuple[str, ...] = ()  # their mass lies against the end of a table that they index
    clipped: tuple[str, ...] = ()  # their mass lies where a `prior_transform` ends
    exchanged: tuple[str, ...] = ()  # their labels switch, among so many `labellings`
    labellings: float = 0.0


@dataclass(frozen=True)
class Normalisation:
    """What turns the integral of a run's density into the evidence. Tuples hold names."""

    log_prior: float = 0.0  # the log of the prior's own integral
    prior_se: float = 0.0
    rounding: float = 0.0  # a further error, from single precision
    unnormalised: tuple[str, ...] = ()  # terms that no such integral corrects
    unintegrated: tuple[str, ...] = ()  # priors whose integral is in doubt
    flat: dict[str, float] = field(default_factory=dict)  # improper priors; equal numbers cancel
    constraint: tuple[str, ...] = ()  # potentials that were read as a part of the prior
    observation: tuple[str, ...] = ()  # constraints that were read as data
    unchecked: tuple[str, ...] = ()  # potentials that may hold data
    icar: tuple[str, ...] = ()  # centred on an unknown sigma

    @property
    def se(self) -> float:
        """The error that joins the tours' own."""
        return (self.prior_se**2 + self.rounding**2) ** 0.5
