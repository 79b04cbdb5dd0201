"""Posteriors with known answers, for the benchmarks and the tests."""

from functools import partial
from pathlib import Path

from posteriors import awkward, everyday, frontier, large, published, real_data, simulated


def builders(posteriordb=None, data=None):
    """Map each case's name to a function that builds it. Real data need their folders."""
    cases = {f.__name__: partial(real_data.load, f, posteriordb) for f in real_data.FILES}
    cases = (cases if posteriordb else {}) | {
        f.__name__: f for f in simulated.CASES + awkward.CASES
    }
    return cases | hard_builders(posteriordb, data)


def hard_builders(posteriordb=None, data=None):
    """The same for the hard ones. `data` has the published data sets, and `everyday.json`."""
    cases = {f.__name__: f for f in large.CASES + frontier.CASES}
    if data:
        cases |= {f.__name__: partial(f, Path(data)) for f in published.CASES}
    if data and posteriordb:
        folders = posteriordb, Path(data, "everyday.json")
        cases |= {f.__name__: partial(everyday.with_answers, f, *folders) for f in everyday.CASES}
    return cases
