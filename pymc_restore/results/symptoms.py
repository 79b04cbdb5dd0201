"""Signs of trouble in a run's stats and draws."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_restore.causes import Symptoms, listed
from pymc_restore.core.arrays import Array
from pymc_restore.flags import Flag
from pymc_restore.results.record import Record
from pymc_restore.results.suspects import where_diverged, where_stuck
from pymc_restore.results.tours import effective_tours, mean_errors, tail_shape, tour_lengths

_FEWEST_TOURS = 100
_HEAVY_TAIL = 0.7
_NOTABLE_SHARE = 0.005  # a heavy tail does no harm until a tour is this much of the run
_LARGEST_SHARE = 0.025
_DIVERGENT_SHARE = 0.015  # a few come from straying into a narrower mode
# NaN takes about its share of the calls out of the mass. That is harmless while it is well within
# the Monte Carlo error of a probability, which is up to 0.5 over the root of the draws.
_NAN_ERRORS = 0.25
_HARMLESS_NAN_SHARE, HARMFUL_NAN_SHARE = 3e-4, 5e-3  # however long or short the run
_FALSE_ALARMS = 1e-4


class TourFigures(NamedTuple):
    """The effective number of tours, their tail index, and the longest one's share of the run."""

    tours: float = np.nan
    pareto_k: float = np.nan
    longest_share: float = np.nan


def tour_figures(stats: Mapping[str, Array]) -> TourFigures:
    """Measure the tours, unless they renewed only a part of the state."""
    if (stats["flags"].astype(int) & Flag.COMPOUND).any():
        return TourFigures()
    lengths = tour_lengths(stats)
    longest = lengths.longest[lengths.longest > 0]
    total = lengths.total.sum()
    share = min(longest.max() / total, 1.0) if longest.size and total > 0 else 1.0
    return TourFigures(effective_tours(stats["tour"]), tail_shape(lengths), float(share))


def count_nans(stats: Mapping[str, Array], of_run: float = 1.0) -> tuple[str, bool]:
    """Say how often the density failed, if it ever did, and whether that can matter."""
    nans, calls = (int(stats[name][:, -1].sum()) for name in ("nans", "calls"))
    share = _NAN_ERRORS / np.sqrt(stats["nans"].size / of_run)
    matters = nans > np.clip(share, _HARMLESS_NAN_SHARE, HARMFUL_NAN_SHARE) * calls
    return f"was NaN in {nans:,} of {calls:,} calls (or +inf)" * bool(nans), bool(matters)


def count_divergences(stats: Mapping[str, Array]) -> tuple[str, bool]:
    """Say how many moves diverged, if any did, and whether that can matter."""
    count, moves = (int(stats[name][:, -1].sum()) for name in ("divergences", "local_moves"))
    matters = count > max(10, _DIVERGENT_SHARE * moves)
    return f"{count:,} of {moves:,} HMC moves diverged" * bool(count), matters


def stat_symptoms(stats: Mapping[str, Array], of_run: float = 1.0) -> Symptoms:
    """Find the symptoms that stats show. They cover about `of_run` of the whole run."""
    nans, many_nans = count_nans(stats, of_run)
    divergences, many_divergences = count_divergences(stats)
    tours, shape, share = tour_figures(stats)
    # In a short run even an ordinary tour is a large share.
    outlier = share * stats["tour"].size > 8
    heavy = share * of_run > (_NOTABLE_SHARE if shape > _HEAVY_TAIL else _LARGEST_SHARE)
    tail = f"the longest is {share:.1%} of the run"
    tail += f", Pareto k {shape:.2f}" if np.isfinite(shape) else ""
    return Symptoms(
        nans=f"it {nans}" * many_nans,
        divergences=divergences * many_divergences,
        few_tours=f"there are too few tours ({tours:.0f} effective)"
        * (tours < _FEWEST_TOURS * of_run),
        heavy_tail=f"tour lengths are heavy-tailed ({tail})" * bool(heavy and outlier),
    )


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


def run_symptoms(record: Record) -> Symptoms:
    """Find every symptom of a finished run, and the variables that go with them."""
    seen = stat_symptoms(record.stats)
    if not record.flags & Flag.COMPOUND and (names := _disagreeing(record)):
        seen = seen._replace(disagreement=f"the chains disagree on {listed(names)}")
    if seen.divergences and (where := where_diverged(record)):
        seen = seen._replace(divergences=f"{seen.divergences}, mostly where {where}")
    return seen._replace(stuck_at=where_stuck(record) if seen.heavy_tail else "")
