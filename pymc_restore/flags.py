"""What tuning can find wrong before the first draw. The values are stored in `restore_flags`."""

import enum


class Flag(enum.IntFlag):
    """One bit for each finding."""

    COMPOUND = 1
    SEARCH_UNFINISHED = 2
    WEAK_REGENERATION = 4
    UNSETTLED = 8
    NAN_IN_SEARCH = 16
    MU_MISSES_MODE = 32
    TRUNCATED = 64
    FUNNEL = 128


_SENTENCES = {
    Flag.COMPOUND: (
        "RestoreStep ran beside other steps, so a regeneration renewed only a part of the state "
        "and there is no regenerative ESS, MCSE or evidence. Use ArviZ's diagnostics, or give "
        "RestoreStep every variable and pass the other steps as `local=`."
    ),
    Flag.SEARCH_UNFINISHED: (
        "The search ended while it was still finding modes, so some are probably missing. Raise "
        "`search_starts`, or pass points near other modes in `start_points`."
    ),
    Flag.WEAK_REGENERATION: (
        "The regeneration distribution fits too poorly for frequent restarts, so this is mostly a "
        "local sampler: mode weights, the evidence and regenerative error bars are unreliable. "
        "Judge the draws by ArviZ's ESS and R-hat, and try a reparametrisation."
    ),
    Flag.UNSETTLED: (
        "Warm-up was still reaching new parts of the posterior when it ended. The posterior may be "
        "improper, or have a funnel or very heavy tails: tighten the priors or reparametrise."
    ),
    Flag.NAN_IN_SEARCH: (
        "The log density was NaN on much of the prior, and NaN counts as zero density. If that is "
        "not what you mean, fix the likelihood there or narrow the priors."
    ),
    Flag.MU_MISSES_MODE: (
        "The regeneration distribution misses a mode of the posterior, which will be visited too "
        "rarely to weigh. Widen it, or leave `regeneration` unset to have one learned."
    ),
    Flag.TRUNCATED: (
        "The regeneration rate was above `max_rate` often enough to bias the draws by more than "
        "their error bars show. Raise `max_rate`, or leave it unset."
    ),
    Flag.FUNNEL: (
        "The density grows without bound in a region too narrow to explore, as in the neck of a "
        "centred hierarchy's funnel. The draws and the evidence miss the mass in that neck. Use a "
        "non-centred parametrisation."
    ),
}


def sentences(flags: int) -> list[str]:
    """Explain each flag that is set, with its remedy."""
    return [sentence for flag, sentence in _SENTENCES.items() if flags & flag]
