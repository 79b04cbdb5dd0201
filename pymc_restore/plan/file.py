"""A plan in a file of its own."""

from pathlib import Path

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.core.layout import Layout, Variable
from pymc_restore.errors import RestoreError
from pymc_restore.mu.mixture import Mixture
from pymc_restore.plan.archive import Archive, archive_of, plan_in
from pymc_restore.plan.record import Tuned

FORMAT = 1
_MAGIC = "pymc-restore plan"


def write_plan(path: Path, tuned: Tuned, peaks: dict[str, Array]) -> None:
    """Write a plan, with its modes' `peaks` on the model's own scale."""
    process, variables = tuned.pace.process, tuned.layout.variables
    if process.kernel.python is not None or not isinstance(process.given, Mixture | None):
        raise RestoreError(
            "This plan holds Python objects from `local`, `proposal_dist` or `regeneration`, and a "
            "saved plan holds no code. Learn it without those, or pickle it yourself."
        )
    archive = archive_of(tuned)
    archive.header |= {
        "magic": _MAGIC,
        "format": FORMAT,
        "variables": [[v.name, v.shape, v.dtype, v.transformed, v.interval] for v in variables],
        "sampled": [v.name for v in tuned.layout.sampled],
        "peaks": list(peaks),
    }
    archive.groups["lower"] = {str(i): np.asarray(v.lower, float) for i, v in enumerate(variables)}
    archive.groups["upper"] = {str(i): np.asarray(v.upper, float) for i, v in enumerate(variables)}
    archive.groups["peaks"] = {str(i): x for i, x in enumerate(peaks.values())}
    archive.write(path)


def _parse(archive: Archive) -> tuple[Tuned, dict[str, Array]]:
    header, lower, upper = archive.header, archive["lower"], archive["upper"]
    variables = [
        Variable(name, tuple(shape), dtype, transformed, lower[str(i)], upper[str(i)], interval)
        for i, (name, shape, dtype, transformed, interval) in enumerate(header["variables"])
    ]
    tuned = plan_in(archive, Layout(variables, header["sampled"]))
    peaks = {name: archive["peaks"][str(i)] for i, name in enumerate(header["peaks"])}
    return tuned, peaks


def read_plan(path: Path) -> tuple[Tuned, dict[str, Array]]:
    """Return what `write_plan` was given."""
    path.open("rb").close()  # a missing file is no damaged one
    try:
        archive = Archive.read(path)
        magic, version = archive.header["magic"], archive.header["format"]
        if magic == _MAGIC and version <= FORMAT:
            return _parse(archive)
    except Exception as error:
        raise RestoreError(
            f"{path} is damaged, or is not a file from `plan.save`. Learn and save the plan again."
        ) from error
    if magic != _MAGIC:
        raise RestoreError(f"{path} is no saved plan. A checkpoint goes to `sample(checkpoint=)`.")
    raise RestoreError(f"{path} has format {version}, from a later release. Upgrade pymc-restore.")
