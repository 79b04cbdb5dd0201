"""Check that a distribution of the user's has the density that it claims."""

import numpy as np
from scipy import stats

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.mu.source import GivenMu

_DRAWS = 1000
_MOST_REPEATS = 4  # single precision gives a few


def _refuse_atoms(states: Array, layout: Layout) -> None:
    for name, column in list(zip(layout.labels(), states.T))[layout.n_discrete :]:
        column = column[np.isfinite(column)]
        repeats = np.unique(column, return_counts=True)[1].max(initial=0)
        if repeats > _MOST_REPEATS or not (column % 1).any():
            raise ValueError(
                f"The regeneration distribution has point masses in {name}, which is real: it "
                "draws whole numbers or repeats itself. A mass function is no density there. Give "
                "a continuous distribution for real variables."
            )


def check_consistency(mu: GivenMu, layout: Layout) -> None:
    """Raise unless `mu.logpdf` is the normalised density of `mu.draw`.

    For any density q, the mean of q / (mu + q) under mu is that of mu / (mu + q) under q. Both
    are bounded, so the test holds its level whatever the tails and the support.
    """
    rng, first = np.random.default_rng(0), layout.n_tables
    pilot, tested = np.split(mu.draw(rng, 2 * _DRAWS), 2)
    _refuse_atoms(pilot, layout)
    for states in (pilot, tested):  # q is continuous, so each integer is spread over its cell
        states[:, :first] += rng.uniform(-0.5, 0.5, (_DRAWS, first))
    low, centre, high = np.nanquantile(pilot, [0.16, 0.5, 0.84], axis=0)
    q = stats.norm(centre, (high - low) / 2)

    def share_of_q(states: Array) -> Array:
        """Give NaN outside the model's bounds, where mu need not be defined."""
        cells = np.hstack([np.rint(states[:, : layout.n_discrete]), states[:, layout.n_discrete :]])
        inside = ((cells >= layout.lower) & (cells <= layout.upper)).all(axis=1)
        shares = np.full(len(states), np.nan)
        if inside.any():
            log_q = q.logpdf(states[inside]).sum(axis=1)
            shares[inside] = np.exp(log_q - np.logaddexp(log_q, mu.logpdf(cells[inside])))
        return shares

    with np.errstate(all="ignore"):
        one = np.nan_to_num(share_of_q(tested))
        other = np.nan_to_num(1 - share_of_q(q.rvs(tested.shape, rng)))
    error = np.sqrt((one.var() + other.var()) / _DRAWS)
    if abs(one.mean() - other.mean()) > 6 * error + 3 / _DRAWS:
        raise ValueError(
            "The regeneration distribution's density is not that of its draws. Check that "
            "`logpdf` has its normalising constant, and that it and `rvs` use the same parameters."
        )
