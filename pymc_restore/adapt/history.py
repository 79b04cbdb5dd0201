"""What each round showed, as users see it."""

from typing import NamedTuple

import numpy as np

from pymc_restore.adapt.rounds import Report
from pymc_restore.adapt.weigh import Fit
from pymc_restore.kernels.kernel import KERNEL_NAMES


class Row(NamedTuple):
    """One round. Costs are infinite, and the evidence NaN, where it had too few tours to tell."""

    calls: int
    components: int
    efficiency: float
    divergence: float
    rungs: int
    kernel: str
    calls_per_draw: float
    calls_per_tour: float
    log_evidence: float


def row_of(fit: Fit, report: Report) -> Row:
    """Summarise a round, and the mu that it ran with."""
    process = report.plan.process
    log_z = report.log_z if report.touring < np.inf else np.nan
    return Row(
        int(report.total("calls")),
        len(fit.components),
        fit.efficiency,
        fit.divergence,
        process.ladder.top,
        KERNEL_NAMES[process.kernel.kind],
        report.calls * report.mixing,
        report.calls * report.touring,
        float(log_z),
    )


def describe(row: Row) -> str:
    """Write a round in two short lines."""
    mu = f"mu of {row.components}, {row.efficiency:.1%} efficient, divergence {row.divergence:.2g}"
    costs = f"{row.calls_per_draw:,.1f} a draw, {row.calls_per_tour:,.1f} a tour"
    return f"{mu}; {row.rungs} rungs; {row.calls:,} calls: {costs}"
