"""Reasons not to trust a run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymc_restore._jit import Array
from pymc_restore.diagnostics.record import Record, read
from pymc_restore.diagnostics.tours import effective_tours, mean_errors, tail_shape, tour_lengths
from pymc_restore.flags import Flag, sentences

_FEWEST_TOURS = 100
_HEAVY_TAIL = 0.7
_NOTABLE_SHARE = 0.005  # a heavy tail does no harm until a tour is this much of the run
_LARGEST_SHARE = 0.025
_DIVERGENT_SHARE = 0.015  # a few come from straying into a narrower mode
_NAN_SHARE = 3e-4  # less mass than that is lost in the Monte Carlo error
_FALSE_ALARMS = 1e-4


@dataclass(frozen=True)
class Diagnosis:
    """The verdict on a run.

    Attributes
    ----------
    problems : list of str
        Each reason for doubt, with what to do about it.
    tours : float
        Effective number of tours among the draws.
    pareto_k : float
        Tail index of the tour lengths. Above 0.5 their variance may be infinite. NaN if no tour
        is long enough to speak of a tail.
    longest_share : float
        The longest tour's share of the run.
    """

    problems: list[str]
    tours: float
    pareto_k: float
    longest_share: float

    @property
    def ok(self) -> bool:
        """Whether no problem was found. No run can rule out a mode that it never saw."""
        return not self.problems

    def __repr__(self) -> str:
        figures = f"{self.tours:,.0f} effective tours; "
        figures += f"the longest is {self.longest_share:.2%} of the run"
        figures += f"; Pareto k is {self.pareto_k:.2f}." if np.isfinite(self.pareto_k) else "."
        verdict = [f"- {problem}" for problem in self.problems] or ["No problems found."]
        return "\n".join([figures] * bool(np.isfinite(self.tours)) + verdict)


def _tail(stats: Mapping[str, Array]) -> tuple[float, float]:
    lengths = tour_lengths(stats)
    longest = lengths.longest[lengths.longest > 0]
    total = lengths.total.sum()
    share = min(longest.max() / total, 1.0) if longest.size and total > 0 else 1.0
    return tail_shape(lengths), float(share)


def judge_stats(stats: Mapping[str, Array], of_run: float = 1.0) -> Diagnosis:
    """Find the problems that stats show. They cover about `of_run` of the whole run."""
    problems = []
    nans, calls = (int(stats[name][:, -1].sum()) for name in ("nans", "calls"))
    if nans > _NAN_SHARE * calls:
        problems.append(
            f"The log density was NaN in {nans:,} of {calls:,} calls (or +inf), and "
            "NaN counts as zero density. If that is not what you mean, fix the likelihood there."
        )
    divergences, moves = (stats[name][:, -1].sum() for name in ("divergences", "local_moves"))
    if divergences > max(10, _DIVERGENT_SHARE * moves):
        problems.append(
            f"{divergences:,} of {moves:,} HMC moves diverged, so a narrow region such as the "
            "neck of a funnel may be missing from the draws. Try a non-centred parametrisation."
        )
    if (stats["flags"].astype(int) & Flag.COMPOUND).any():
        return Diagnosis(problems, np.nan, np.nan, np.nan)
    tours, (shape, share) = effective_tours(stats["tour"]), _tail(stats)
    # In a short run even an ordinary tour is a large share.
    outlier = share * stats["tour"].size > 8
    heavy = share * of_run > (_NOTABLE_SHARE if shape > _HEAVY_TAIL else _LARGEST_SHARE)
    if tours < _FEWEST_TOURS * of_run:
        problems.append(
            f"There are too few tours ({tours:.0f} effective) for regenerative error bars, mode "
            "weights or the evidence to be trusted. Take more draws."
        )
    if heavy and outlier:
        problems.append(
            f"Tour lengths are heavy-tailed (Pareto k {shape:.2f}; the longest is {share:.1%} of "
            "the run): the regeneration distribution misses a part of the posterior, and error "
            "bars may be too small. Take more draws, reparametrise, or add `start_points` in "
            "that part."
        )
    return Diagnosis(problems, tours, shape, share)


def _disagreeing(record: Record) -> list[str]:
    """Name the variables whose chain means differ by more than their error bars allow."""
    tours = record.stats["tour"]
    if len(tours) < 2 or tours.shape[1] < 50:
        return []
    series = {
        str(name): x.values for name, x in record.posterior.data_vars.items() if "draw" in x.dims
    }
    series["the log density"] = record.stats["logp"]
    level = _FALSE_ALARMS / sum(x[0, 0].size for x in series.values())
    names = []
    for name, values in series.items():
        # Errors about each chain's own mean, or the disagreement would inflate them.
        errors = np.array([mean_errors(x[None], t[None])[0] for x, t in zip(values, tours)])
        with np.errstate(all="ignore"):
            means = values.mean(axis=1, dtype=float)
            spread = means.var(axis=0) * len(tours) / np.mean(np.nan_to_num(errors) ** 2, axis=0)
        differ = np.ptp(means, axis=0) > 1e-9 * np.abs(means).max(axis=0)
        if (differ & (special.chdtrc(len(tours) - 1, spread) < level)).any():
            names.append(name)
    return names


def judge(record: Record) -> Diagnosis:
    """Find every problem of a run."""
    found = judge_stats(record.stats)
    problems = sentences(record.flags) + found.problems
    if not record.flags & Flag.COMPOUND and (names := _disagreeing(record)):
        problems.append(
            f"The chains disagree on {', '.join(names[:5])} by more than their error bars allow, "
            "so some region is visited too rarely. Take more draws, or raise `search_starts`."
        )
    return Diagnosis(problems, found.tours, found.pareto_k, found.longest_share)


def diagnose(idata: Any) -> Diagnosis:
    """Check whether a run's draws, error bars and evidence can be trusted.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output of a Restore sampler.

    Returns
    -------
    Diagnosis
        Has `.ok`, and `.problems`, a list of sentences that each say what to do.
    """
    return judge(read(idata))
