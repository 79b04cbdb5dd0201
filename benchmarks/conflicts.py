"""Regressions whose priors conflict with the data: is the heavier of their two modes ever lost?

    python benchmarks/conflicts.py --models 30

Each has 1 to 20 coefficients and two peaks in the marginal density of its noise. The small noise
is the heavier in every other one.
"""

import argparse
import itertools
import warnings

import numpy as np
from posteriors.traps import conflicting_priors

import pymc_restore as pmr


def two_modes(index):
    """Return the first case for a seed whose peaks are within 25 in log density, and in order."""
    rng, size = np.random.default_rng(index), 1 + 7 * index % 20
    for seed in itertools.count():
        n, noise = int(rng.integers(size + 8, 160)), np.exp(rng.uniform(-2, 0.5))
        beta = rng.normal(size=size)
        beta *= np.sqrt(n) * rng.uniform(1.5, 3.5) / np.linalg.norm(beta)
        case = conflicting_priors(beta, n, noise, seed)
        if len(case.peaks) == 2 and 0 < (-1) ** index * (case.peaks[0] - case.peaks[1]) < 25:
            return case, size


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=30)
    warnings.simplefilter("ignore")
    outcomes = []
    for index in range(parser.parse_args().models):
        case, size = two_modes(index)
        idata = pmr.sample(
            model=case.model, rng=index, random_seed=index, cores=1, progressbar=False
        )
        found = pmr.evidence(idata)
        error = found.log_evidence - case.log_evidence
        right = "right" if abs(error) < 4 * found.se + 0.02 else "silently wrong"
        outcomes.append(right if pmr.diagnose(idata).ok else "warned")
        odds = case.peaks[0] - case.peaks[1]
        print(
            f"{size:2} coefficients, log odds {odds:5.1f}: error {error:6.3f}, {outcomes[-1]}",
            flush=True,
        )
    print({name: outcomes.count(name) for name in set(outcomes)})


if __name__ == "__main__":
    main()
