"""A plan as an .npz archive of plain arrays and one JSON header, with no pickle.

Checkpoints and saved plans both hold this, beside parts of their own.
"""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_restore.adapt.history import Row
from pymc_restore.core.arrays import Array
from pymc_restore.core.files import replacing
from pymc_restore.core.layout import Layout
from pymc_restore.flags import Traits
from pymc_restore.kernels.kernel import LocalKernel
from pymc_restore.model.fingerprint import Fingerprint
from pymc_restore.modes.grouping import Modes
from pymc_restore.modes.labels import Labels
from pymc_restore.mu.conditional.cholesky import Pattern
from pymc_restore.mu.conditional.compiled import System
from pymc_restore.mu.conditional.stored import StoredWhitening
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.transport import Packed
from pymc_restore.plan.record import Tuned
from pymc_restore.process.chain import Process
from pymc_restore.process.jump import Rates
from pymc_restore.process.ladder import Ladder
from pymc_restore.process.pace import Pace
from pymc_restore.symmetry.families import KINDS
from pymc_restore.symmetry.group import Symmetry

_PACE_FIELDS = ("renewal", "calls", "work", "tour_rate", "warmup", "regenerates")
_KERNEL_FIELDS = ("kind", "step", "depth", "rung_depth", "pieces", "family")
_LADDER_FIELDS = ("kind", "moves", "barrier")
_LADDER_ARRAYS = ("betas", "log_weights", "steps")
_WHITENING_ARRAYS = ("constants", "states", "factors")
_LABEL_ARRAYS = ("owners", "cuts", "copy_of")


@dataclass
class Archive:
    """A header, and groups of arrays."""

    header: dict[str, Any]
    groups: dict[str, dict[str, Any]]

    def __getitem__(self, group: str) -> dict[str, Array]:
        return self.groups.get(group, {})

    def write(self, path: Path) -> None:
        """Write a file. Whenever the program dies, that is the old one or the new one."""
        arrays = {f"{g}.{k}": x for g, group in self.groups.items() for k, x in group.items()}
        text = json.dumps(self.header, default=lambda number: number.item())
        arrays["header"] = np.frombuffer(text.encode(), np.uint8)
        with replacing(path) as file:
            np.savez(file, **arrays)

    @classmethod
    def read(cls, path: Path) -> "Archive":
        """Read a file. Its checksums catch damage."""
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        archive = cls(json.loads(arrays.pop("header").tobytes()), {})
        for key, array in arrays.items():
            group, name = key.split(".")
            archive.groups.setdefault(group, {})[name] = array
        return archive


def _groups(tuned: Tuned) -> dict[str, dict[str, Any]]:
    process, fingerprint = tuned.pace.process, tuned.fingerprint
    groups = {
        "mixture": process.mixture.packed._asdict(),
        "given": process.given.packed._asdict() if isinstance(process.given, Mixture) else {},
        "modes": tuned.modes._asdict(),
        "probes": {"states": fingerprint.states, "logp": fingerprint.logp},
        "kernel": {"spread": process.kernel.spread},
        "ladder": {name: getattr(process.ladder, name) for name in _LADDER_ARRAYS},
    }
    for number, family in enumerate(process.symmetry.families):
        groups[f"fold{number}"] = vars(family)
    if labels := tuned.labels:
        groups["labels"] = {name: getattr(labels, name) for name in _LABEL_ARRAYS}
        groups["labelling"] = labels.mixture.packed._asdict() if labels.mixture else {}
    built = process.whitening
    if whitening := StoredWhitening.of(built, fingerprint.states) if built else tuned.unbuilt:
        groups["pattern"] = whitening.pattern._asdict()
        groups["system"] = whitening.system._asdict()
        groups["whitening"] = {name: getattr(whitening, name) for name in _WHITENING_ARRAYS}
    return groups


def archive_of(tuned: Tuned) -> Archive:
    """Return a plan's part of a file. That lacks a kernel or a mu that is Python code."""
    process = tuned.pace.process
    header: dict[str, Any] = {
        "pace": {name: getattr(tuned.pace, name) for name in _PACE_FIELDS},
        "kernel": {name: getattr(process.kernel, name) for name in _KERNEL_FIELDS},
        "ladder": {name: getattr(process.ladder, name) for name in _LADDER_FIELDS},
        "fold": [family.kind for family in process.symmetry.families],
        "rates": process.rates._asdict(),
        "signature": tuned.fingerprint.signature,
    }
    header |= {"flags": tuned.flags, "tuning_calls": tuned.calls, "history": tuned.history}
    frame = tuned.labels.frame.families if tuned.labels else ()
    header["frame"] = [i for i, x in enumerate(process.symmetry.families) if x in frame]
    header |= {"floor": tuned.fingerprint.floor, "model": tuned.fingerprint.identity}
    return Archive(header | tuned.traits._asdict(), _groups(tuned))


def plan_in(archive: Archive, layout: Layout | None = None) -> Tuned:
    """Return the plan in a file of any format so far."""
    header, process, labels, whitening = archive.header, _process(archive), None, None
    if archive["labels"]:
        mixture = Mixture(Packed(**archive["labelling"])) if archive["labelling"] else None
        owners, cuts, copy_of = map(archive["labels"].__getitem__, _LABEL_ARRAYS)
        families = tuple(process.symmetry.families[i] for i in header.get("frame", ()))
        frame = Symmetry(families) or process.symmetry.continuous
        labels = Labels(mixture, owners, cuts, copy_of, frame)
    if archive["whitening"]:
        parts = Pattern(**archive["pattern"]), System(**archive["system"])
        arrays = map(archive["whitening"].__getitem__, _WHITENING_ARRAYS)
        whitening = StoredWhitening(*parts, *arrays)
    probes = archive["probes"]["states"], archive["probes"]["logp"]
    traits: dict[str, Any] = {name: header[name] for name in Traits._fields if name in header}
    traits |= {name: tuple(x) for name, x in traits.items() if isinstance(x, list)}
    return Tuned(
        Pace(process, **header["pace"]),
        header["flags"],
        Modes(**archive["modes"]),
        Fingerprint(
            header["signature"], *probes, header.get("floor", -np.inf), header.get("model")
        ),
        layout,
        labels,
        Traits(**traits),
        header.get("tuning_calls"),
        tuple(Row(*row) for row in header.get("history", ())),
        whitening,
    )


def _process(archive: Archive) -> Process:
    header = archive.header
    # Earlier releases tuned more of a kernel. Without that it is the same but for its speed.
    stored = header["kernel"] | archive["kernel"]
    kernel = LocalKernel(**{k: x for k, x in stored.items() if k in (*_KERNEL_FIELDS, "spread")})
    kinds = enumerate(header.get("fold", ()))
    return replace(
        Process(Mixture(Packed(**archive["mixture"])), kernel, Rates(**header["rates"])),
        ladder=Ladder(**archive["ladder"] | header.get("ladder", {})),
        symmetry=Symmetry(tuple(KINDS[kind](**archive[f"fold{index}"]) for index, kind in kinds)),
        given=Mixture(Packed(**archive["given"])) if archive["given"] else None,
    )
