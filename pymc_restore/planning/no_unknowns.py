"""A model with no unknowns, such as a null hypothesis. Its evidence is its likelihood."""

from typing import Any

import numpy as np

from pymc_restore.errors import RestoreError
from pymc_restore.model.mapping import constant_values
from pymc_restore.model.prior_model import prior_part
from pymc_restore.modes.labels import UNLISTED, Labels
from pymc_restore.output.results import labelled_output
from pymc_restore.output.stats import all_stats, constant_stats, mode_stats
from pymc_restore.process.tallies import DRAW


def output_without_unknowns(model: Any, chains: int, draws: int) -> Any:
    """Return the output of a process in which every tour lasts one unit of time."""
    logp, values = constant_values(model)
    if not np.isfinite(logp):
        raise RestoreError(
            f"The model has no unknowns, and its log likelihood is {logp}. Check that the data are "
            "possible under it."
        )
    records = np.zeros((chains, draws), DRAW)
    for name in "tour", "tour_start", "tour_squares", "time":
        records[name] = np.arange(draws)
    records["longest_tour"], records["logp"] = 1.0, logp
    constants = constant_stats(logp, 0, prior_part(model, ())[1]) | {"restore_exact": True}
    labels = Labels.of_none()._replace(owners=np.zeros(1, int), copy_of=np.array([UNLISTED]))
    stats = all_stats(records, constants) | mode_stats(labels, np.zeros(records.shape, int))
    values = {name: np.tile(x, (chains, draws, *[1] * x.ndim)) for name, x in values.items()}
    return labelled_output(model, {}, values, stats)
