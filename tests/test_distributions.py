"""Every distribution of PyMC's integrates to one, is named as not doing so, or is refused."""

import numpy as np
import pytest
from scipy import stats

from pymc_restore.target.mapping import _InBulk
from pymc_restore.target.support import read_layout

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pymc", "ignore::FutureWarning")


def integral(model, n=4000):
    """Integrate PyMC's own density by adaptive importance sampling, and give the error too."""
    point = model.initial_point(0)
    layout, rng = read_layout(model, point), np.random.default_rng(0)
    logp = _InBulk(model.value_vars, [model.logp()])
    mean, cov = layout.flatten(point)[layout.order], 2 * np.eye(layout.size)
    for size in (n // 4, n // 4, n // 2, n):
        proposal = stats.multivariate_t(mean, cov, df=3)
        states = proposal.rvs(size, rng).reshape(size, -1)
        flat = layout.to_flat(states)
        inside = (
            (flat[:, layout.order] >= layout.lower) & (flat[:, layout.order] <= layout.upper)
        ).all(axis=1)
        found, kept = np.full(size, -np.inf), flat[inside]
        (found[inside],) = logp(
            len(kept), lambda rows, x=kept: list(layout.to_point(x[rows]).values())
        )
        weights = np.exp(
            np.nan_to_num(found, nan=-np.inf, posinf=-np.inf) - proposal.logpdf(states)
        )
        mean = np.average(states, axis=0, weights=weights)
        cov = np.cov(states.T, aweights=weights, ddof=0) + 0.02 * np.eye(layout.size)
    return weights.mean(), weights.std() / np.sqrt(n)
