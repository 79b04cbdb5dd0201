"""The process for a step that samples only some of the variables."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_restore.backends.pymc.cost import INTERPRETED_COST
from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout
from pymc_restore.kernels.kernel import LocalKernel
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.fit import Sample, fit_component
from pymc_restore.process.chain import Process
from pymc_restore.process.jump import Rates
from pymc_restore.process.pace import Pace
from pymc_restore.tuning.bridge.choice import Choices
from pymc_restore.tuning.fit.given import fit_to_draws
from pymc_restore.tuning.fit.learned import Learned


def block_pace(
    learned: Learned, choices: Choices, whole: Layout, block: Layout, rng: np.random.Generator
) -> Pace:
    """Return a process for some of the variables, whose mu is the marginal of the learned one."""
    given: Any = choices.regeneration
    components = []
    n = max(300, 4000 // len(learned.exploration.components))
    for component in learned.exploration.components:
        draws = Mixture.of([component], np.ones(1), whole, tail_share=1e-9).draw(rng, n)
        states = block.to_states(whole.to_flat(draws), rng)
        components.append(fit_component(Sample(states, np.full(n, 1 / n)), block))
    mixture = Mixture.of(components, learned.exploration.weights, block)
    if isinstance(given, Array):
        marginal = replace(learned.exploration, components=components)
        given = fit_to_draws(given, replace(learned, exploration=marginal, mixture=mixture), block)
    rate = 1.0 if choices.holding_rate is None else choices.holding_rate
    rates = Rates(np.nan, rate, exponential=True)
    process = Process(mixture, choices.kernel or LocalKernel(), rates, given)
    calls = 1 + rate * (1 + block.n_discrete)
    return Pace(process, 2.0, calls, calls * INTERPRETED_COST, warmup=1000, regenerates=False)
