"""From flags and symptoms to their causes, each with the advice that suits the model."""

from collections.abc import Sequence
from typing import NamedTuple

from pymc_restore.flags import Flag, Traits

DRAWS, WEIGHTS, EVIDENCE = ASPECTS = "draws", "mode weights", "evidence"
BESIDE_OTHER_STEPS = (
    "RestoreStep ran beside other steps, so a regeneration renewed only a part of the state and "
    "there is no regenerative ESS, MCSE or evidence. Use ArviZ's diagnostics, or give RestoreStep "
    "every variable and pass the other steps as `local=`."
)
CUT_SHORT = "The search for modes was cut short"
SEARCH_CUTS = Flag.CUT_POPULATION | Flag.CUT_SEARCH | Flag.CUT_CHECKS
_MOST_NAMES = 5
_CUTS = {
    Flag.CUT_POPULATION: "some of the SMC from the prior",
    Flag.CUT_SEARCH: "some optimiser runs in the search for modes",
    Flag.CUT_FIT: "some of the fitting of the regeneration distribution",
    Flag.CUT_CHECKS: "some checks of the modes",
    Flag.CUT_PILOTS: "the end of a round",
}


class Symptoms(NamedTuple):
    """What the draws show. Each is a clause, or empty if there is no sign of it."""

    nans: str = ""
    divergences: str = ""
    few_tours: str = ""
    heavy_tail: str = ""
    disagreement: str = ""
    stuck_at: str = ""  # where the longest tour stayed


class Cause(NamedTuple):
    """A reason for doubt: in a few words, and in full with its remedy.

    It is `within_modes` if it hints at no lost mode. If it is only `slow`, the draws may well be
    as good as any local sampler's.
    """

    name: str
    text: str
    within_modes: bool = False
    slow: bool = False


def listed(names: Sequence[str]) -> str:
    """Join the first few of some names."""
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + f" and {more} more" * (more > 0)


def _says(finding: str, signs: Sequence[str], *advice: str) -> str:
    shown = "; ".join(filter(None, signs))
    return " ".join(filter(None, [f"{finding}: {shown}." if shown else f"{finding}.", *advice]))


def _non_centre(traits: Traits) -> str:
    if not traits.centred:
        return ""
    return f"Try a non-centred parametrisation of {listed(traits.centred)}."


def _nans(flags: int, traits: Traits, seen: Symptoms) -> Cause:
    signs = ["it was NaN on much of the prior" * bool(flags & Flag.NAN_IN_SEARCH), seen.nans]
    where = f" at the values of {listed(traits.failing)} that fail" if traits.failing else " there"
    text = _says(
        "The log density fails near the posterior's mass, which counts as zero density",
        signs,
        f"If you mean that, return -inf. If not, fix the likelihood{where}, or narrow the prior.",
    )
    return Cause("NaN densities", text)


def _narrow(flags: int, traits: Traits, seen: Symptoms, signs: list[str]) -> Cause:
    finding = "A region may be too narrow for the local moves, and missing from the draws"
    advice = "Check against a longer run with another `rng`, or reparametrise."
    if flags & Flag.FUNNEL:
        finding = "The density grows without bound in a region too narrow to explore"
        advice = "Look for a scale that can shrink to zero, and bound it or reparametrise."
    text = _says(finding, signs, _non_centre(traits) or advice)
    return Cause("a narrow region", text, within_modes=True)


def _unsettled(traits: Traits, signs: list[str]) -> Cause:
    advice = _non_centre(traits) or "Look for very heavy tails or a long ridge, and reparametrise."
    if traits.improper:
        advice = f"The posterior may be improper: try a proper prior for {listed(traits.improper)}."
    finding = "Warm-up was still reaching new parts of the posterior when it ended"
    return Cause("an unsettled warm-up", _says(finding, signs, advice))


def _price_of_tours(traits: Traits) -> str:
    if not traits.needed_calls:
        return "For mode weights or the evidence, reparametrise or take far more draws."
    return (
        f"Mode weights and the evidence would take about {traits.needed_calls:.0e} density calls, "
        "which is beyond the default bound. To spend them, call `sample` with "
        "`target_evidence_se=0.1`."
    )


def _coverage(flags: int, traits: Traits, seen: Symptoms, searched: bool) -> list[Cause]:
    """Trace everything that is wrong with the tours to the likeliest single cause."""
    weak = bool(flags & Flag.WEAK_REGENERATION)
    # The chains' error bars are too rough to compare where there are so few tours.
    uneven = [seen.heavy_tail, "" if seen.few_tours and seen.heavy_tail else seen.disagreement]
    of_tours = ["this is mostly a local sampler" * weak, seen.few_tours, *uneven]
    signs = [seen.divergences, *of_tours]
    by_hand = "Leave `regeneration`, `log_c` and `holding_rate` unset." * bool(flags & Flag.BY_HAND)
    if flags & Flag.MU_MISSES_MODE:
        finding = (
            "The regeneration distribution misses a mode, which is too rarely visited to weigh"
        )
        advice = "Widen it, or leave `regeneration` unset."
        if not by_hand:
            advice = "`initvals` led to it: give that point to `RestoreStep` in `start_points`."
        return [Cause("a mode that mu misses", _says(finding, signs, advice))]
    if flags & Flag.FUNNEL or (seen.divergences and traits.centred):
        return [_narrow(flags, traits, seen, signs)]
    if flags & Flag.UNSETTLED:
        return [_unsettled(traits, signs)]
    if weak:
        advice = by_hand or _price_of_tours(traits)
        finding = "The regeneration distribution fits too poorly for frequent restarts"
        text = _says(finding, signs, "Judge the draws by ArviZ's ESS and R-hat.", advice)
        return [Cause("rare regenerations", text, slow=True)]
    if any(uneven):
        where = f" near {seen.stuck_at}, where the longest tour stayed" if seen.stuck_at else ""
        advice = "Take more draws."
        if searched:
            other = f"add `start_points`{where}" if where else "tune again with another `rng`"
            advice = by_hand or f"Take more draws, or {other}."
        finding = "A part of the posterior is reached too rarely for error bars to hold"
        return [Cause("a rarely reached region", _says(finding, signs, advice))]
    causes = [_narrow(flags, traits, seen, [seen.divergences])] if seen.divergences else []
    if seen.few_tours:
        text = _says("The run is too short for error bars", [seen.few_tours], "Take more draws.")
        causes.append(Cause("too few tours", text, slow=True))
    return causes


def find_causes(
    flags: int, traits: Traits, seen: Symptoms | None = None, searched: bool = True
) -> list[Cause]:
    """Explain a plan, or a run if its symptoms are given.

    A run was `searched` if its sampler takes `start_points`.
    """
    seen, causes = seen or Symptoms(), []
    if skipped := [text for flag, text in _CUTS.items() if flags & flag]:
        searched_all = not flags & SEARCH_CUTS
        risk = "Sampling may be slow" if searched_all else f"{CUT_SHORT}, so a mode may be missing"
        advice = f"{risk}: raise `tuning_calls`, `tuning_seconds`, `max_calls` or `max_seconds`."
        text = _says(
            "To stay within its limit on calls or seconds, tuning skipped", skipped, advice
        )
        causes.append(Cause("tuning cut short", text, within_modes=searched_all))
    if flags & Flag.INTERRUPTED:
        text = (
            "Tuning was interrupted, and its chains did not start with a regeneration, so they may "
            "still show where they began. Sample again, with `tuning_seconds` if time is short."
        )
        causes.append(Cause("interrupted tuning", text))
    # A local sampler cannot weigh modes however many are found, and its own warning says so.
    if flags & Flag.SEARCH_UNFINISHED and not flags & Flag.WEAK_REGENERATION:
        # A tour that strays into an unlisted mode is a long one.
        text = _says(
            "The search ended while it was still finding modes, so some are probably missing",
            [seen.heavy_tail, seen.disagreement],
            "Give `RestoreStep` or `sample` more `search_starts`, or `start_points` near others.",
        )
        causes.append(Cause("missing modes", text))
        seen = seen._replace(heavy_tail="", disagreement="")
    if traits.lost:
        text = (
            f"The search found a mode at {'; and at '.join(traits.lost)}, but the plan could not "
            "be made to cover it, so the draws may lack it. Tune again with another `rng`, or "
            "sample each mode under a constraint and `compare` their evidences."
        )
        causes.append(Cause("a lost mode", text))
    if traits.indexing:
        text = (
            f"An index from {listed(traits.indexing)} has mass at the end of its table, and beyond "
            "that the density counts as zero. Make the table longer, or bound the prior."
        )
        causes.append(Cause("an index at the end of its table", text))
    if traits.clipped:
        text = (
            f"The draws of {listed(traits.clipped)} are at the edge of what `prior_transform` can "
            "express, so the mass beyond it is lost. Widen that prior, or write it in PyMC."
        )
        causes.append(Cause("the edge of the unit cube", text))
    if traits.frozen:
        text = (
            f"No local move changes {listed(traits.frozen)}, so the run may hold only the values "
            "that tuning happened to draw. Write it in terms of integers that can change one at a "
            "time, or pass a step that moves it as `local=`."
        )
        causes.append(Cause("frozen integers", text))
    causes += _coverage(flags, traits, seen, searched)
    if flags & Flag.NAN_IN_SEARCH or seen.nans:
        causes.append(_nans(flags, traits, seen))
    if flags & Flag.TRUNCATED:
        text = (
            "The regeneration rate was above `max_rate` often enough to bias the draws by more "
            "than their error bars show. Raise `max_rate`, or leave it unset."
        )
        causes.append(Cause("a truncated rate", text, within_modes=True))
    return causes
