"""Nominal 95% intervals cover the truth about 95% of the time."""

import numpy as np
import pytest
from helpers import ignoring_problems, run, values
from posteriors import builders
from scipy import stats

import pymc_restore as pmr

SEEDS, CHAINS = 100, 300


def assert_nominal(z_scores):
    low, high = stats.binom.interval(0.999, len(z_scores), 0.95)
    assert low <= (np.abs(z_scores) < 1.96).sum() <= high
    # The same runs with error bars half as wide fail.
    assert (np.abs(z_scores) < 0.98).sum() < low
    assert abs(np.std(z_scores) - 1) < 4 / np.sqrt(2 * len(z_scores))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "variable", "settings", "options"),
    [
        ("paper_mixture", "x", {"regeneration": stats.norm(0, 15), "holding_rate": 0}, {}),
        ("change_point", "k", {}, {}),
        ("paper_mixture", "x", {}, {"target_ess": 1500, "cores": 1}),
    ],
)
def test_intervals_cover(name, variable, settings, options):
    case = builders()[name]()
    means, evidences = [], []
    with ignoring_problems():
        plan = pmr.RestoreStep(model=case.model, **settings).plan
        # Chains are independent, so those of one long run serve as separate runs.
        runs = (
            [run(case.model, 200, plan=plan, random_seed=seed, **options) for seed in range(SEEDS)]
            if options
            else split(run(case.model, 600, plan=plan, chains=CHAINS))
        )
        for idata in runs:
            error = values(idata, variable).mean() - case.quantities[variable].mean
            means.append(error / pmr.mcse(idata)[variable].item())
            evidence = pmr.evidence(idata)
            evidences.append((evidence.log_evidence - case.log_evidence) / evidence.se)
    assert_nominal(means)
    assert_nominal(evidences)


def split(idata):
    return [idata.sel(chain=[chain]) for chain in range(CHAINS)]
