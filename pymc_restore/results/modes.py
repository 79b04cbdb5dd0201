"""The modes of a run: their masses, their evidence, and where they lie."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_restore.causes import listed
from pymc_restore.display import Table
from pymc_restore.errors import RestoreError, warn
from pymc_restore.modes.labels import UNLISTED
from pymc_restore.results.estimates import warn_of_problems
from pymc_restore.results.problems import UNLISTED_MODES
from pymc_restore.results.record import RELABELLED, Record, VarNames, element_labels, read
from pymc_restore.results.relabel import relabelled
from pymc_restore.results.tours import mean_errors


def read_labelled(idata: Any, var_names: VarNames) -> Record:
    """Read a run whose draws have modes, in one labelling, or explain why they have none."""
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
    if record.traits.exchanged and RELABELLED not in record.posterior.attrs:
        posterior, unmatched = relabelled(record.posterior, record)
        if wanted := [x for x in unmatched if x in record.select(var_names)]:
            warn(
                f"The components are shown in one labelling, to which {listed(wanted)} cannot be "
                "matched, and so are NaN. Pass `relabel(idata, model=model)` to have them."
            )
        record = replace(record, posterior=posterior.assign(posterior[unmatched] * np.nan))
    return record


def _joined(record: Record) -> bool:
    return record.listed_modes != 1 and np.ptp(record.stats["log_c"]) > 0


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
        - `copy_of`: the same number for modes that are copies of each other, as under a change of
          sign. It is missing for a mode with no copy.
        - `copies`: how many labellings of a mixture the row stands for. Its means are in one.
        - The mean of each variable's elements within it.
    """
    record = warn_of_problems(read_labelled(idata, var_names))
    posterior, labels = record.select(var_names), record.stats["mode"].astype(int)
    found, first, rows, counts = np.unique(labels.ravel(), True, True, True)
    inside = labels[..., None] == found
    mass, se = counts / labels.size, mean_errors(inside, record.stats["tour"])[0]
    log_z, log_z_se = record.log_evidence_times(inside)
    copy_of = pd.Series(record.stats["copy_of"].ravel()[first], dtype="Int64")
    columns = {"mass": mass, "se": se, "log_evidence": log_z, "log_evidence_se": log_z_se}
    errors = dict(zip(columns, (se, se, log_z_se, log_z_se)))
    columns["copy_of"] = copy_of.mask(copy_of == UNLISTED).array
    columns["copies"] = np.full(found.size, int(max(record.traits.labellings, 1)))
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
