"""Posteriors with known answers, for the benchmarks and the tests."""

from functools import partial

from posteriors import awkward, frontier, large, real_data, simulated


def builders(posteriordb=None):
    """Map each case's name to a function that builds it. Real data need posteriordb's folder."""
    real = {f.__name__: partial(real_data.load, f, posteriordb) for f in real_data.FILES}
    exact = simulated.CASES + awkward.CASES + large.CASES + frontier.CASES
    return (real if posteriordb else {}) | {f.__name__: f for f in exact}
