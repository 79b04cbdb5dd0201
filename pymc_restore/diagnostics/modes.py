"""The modes of a run: their masses, their evidence, and where they lie."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_restore.core.arrays import Array
from pymc_restore.diagnostics.estimates import warn_of_problems
from pymc_restore.diagnostics.problems import UNLISTED_MODES
from pymc_restore.diagnostics.record import Record, VarNames, element_labels, read
from pymc_restore.diagnostics.tours import log_evidence, mean_errors, tour_lengths
from pymc_restore.display import Table
from pymc_restore.errors import RestoreError, warn
from pymc_restore.modes.labels import UNLISTED


def read_labelled(idata: Any) -> Record:
    """Read a run whose draws have modes, or explain why they have none."""
    record = read(idata).refuse_compound()
    if record.stats["format"].min() < 2:
        raise RestoreError(
            "This output has stats of format 1, from release 0.2.0 or earlier, which do not say "
            "what mode a draw is in. Sample again. Every other function still reads it."
        )
    if "mode" not in record.stats:
        raise RestoreError(
            "These draws are not labelled by mode: they come from `to_inference_data`, a "
            "`FiniteProcess`, or a checkpoint of an earlier release. Start a new run with "
            "`RestoreStep` or `sample`."
        )
    if np.isnan(record.stats["mode"]).any() or np.ptp(record.stats["modes"]) or _joined(record):
        raise RestoreError(
            "These chains come from different plans, which number their modes differently. Take "
            "one run at a time, or give them all the same `plan`."
        )
    if record.listed_modes == 0:
        warn(UNLISTED_MODES)
    return record


def _joined(record: Record) -> bool:
    return record.listed_modes != 1 and np.ptp(record.stats["log_c"]) > 0


def _own_evidence(record: Record, inside: Array, mass: Array, se: Array) -> tuple[Array, Array]:
    """Return each mode's log evidence and its error. `inside` has axes (chain, draw, mode)."""
    stats, lengths = record.stats, tour_lengths(record.stats)
    (log_z, whole), error = record.log_evidence(), log_evidence(lengths)[1]
    if not np.isfinite(log_z + error):
        return log_z + np.log(mass), np.full(mass.shape, whole)
    # A long tour raises both the evidence and its own mode's mass. Their covariance weighs each
    # draw by the length of its tour, which is on average twice the draw's age in it.
    ages = (stats["time"] - stats["tour_start"]) * np.exp(stats["log_c"] - lengths.log_c)
    weighted = np.tensordot(ages, inside, 2) / ages.size - ages.mean() * mass
    covariance = 2 * weighted / (mass * lengths.total.sum())
    bound = error * se / mass
    variance = whole**2 + (se / mass) ** 2 + 2 * np.clip(covariance, -bound, bound)
    return log_z + np.log(mass), np.sqrt(np.maximum(variance, 0))


def modes(idata: Any, var_names: VarNames = None) -> pd.DataFrame:
    """Tabulate the modes that the draws are in.

    Each draw's mode is in ``idata.sample_stats["restore_mode"]``. Peaks that overlap count as one
    mode. Mode -1 has any draws outside those that tuning listed: all of them, with a warning, if
    the modes were too many to list.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Output of a Restore sampler, which may be sliced or thinned.
    var_names : str or list of str, optional
        Variables whose means to include. "~name" leaves one out.

    Returns
    -------
    pandas.DataFrame
        A row for each mode that has a draw, heaviest first, and indexed by its number:

        - `mass` and `se`: its posterior probability, and the regenerative error of that.
        - `log_evidence` and `log_evidence_se`: its part of ``evidence(idata)``.
        - `copy_of`: the same number for modes that are copies of each other, under a relabelling
          or a change of sign. It is missing for a mode with no copy.
        - The mean of each variable's elements within it.
    """
    record = warn_of_problems(read_labelled(idata))
    posterior, labels = record.select(var_names), record.stats["mode"].astype(int)
    found, first, rows, counts = np.unique(labels.ravel(), True, True, True)
    inside = labels[..., None] == found
    mass, se = counts / labels.size, mean_errors(inside, record.stats["tour"])[0]
    log_z, log_z_se = _own_evidence(record, inside, mass, se)
    copy_of = pd.Series(record.stats["copy_of"].ravel()[first], dtype="Int64")
    columns = {"mass": mass, "se": se, "log_evidence": log_z, "log_evidence_se": log_z_se}
    errors = dict(zip(columns, (se, se, log_z_se, log_z_se)))
    columns["copy_of"] = copy_of.mask(copy_of == UNLISTED).array
    averaging = sparse.csr_array((1 / counts[rows], (rows, np.arange(labels.size))))
    for name, array in posterior.data_vars.items():
        values = array.values.reshape(labels.size, -1).astype(float)
        means = averaging @ values
        spreads = np.sqrt(averaging @ (values - means[rows]) ** 2)
        for label, mean, spread in zip(element_labels(name, array), means.T, spreads.T):
            label += "_" * (label in columns)
            # For printing alone. A constant varies by its rounding, which is no error.
            varies = spread > 1e-12 * np.abs(mean)
            columns[label], errors[label] = mean, varies * spread / np.sqrt(counts)
    order = np.argsort(-counts, kind="stable")
    table = pd.DataFrame(columns, pd.Index(found, name="mode")).iloc[order]
    return Table.of(table, {label: error[order] for label, error in errors.items()})
