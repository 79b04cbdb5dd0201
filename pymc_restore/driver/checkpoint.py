"""A run on disk: an .npz archive of plain arrays and one JSON header, with no pickle."""

import json
import os
import re
import tempfile
import zipfile
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_restore.adapt.history import Row
from pymc_restore.backends.pymc.fingerprint import Fingerprint
from pymc_restore.core.arrays import Array
from pymc_restore.driver.blocks import Block, Ledger, Shape
from pymc_restore.errors import RestoreError
from pymc_restore.kernels.kernel import LocalKernel
from pymc_restore.modes.grouping import Modes
from pymc_restore.modes.labels import Labels
from pymc_restore.mu.conditional.cholesky import Pattern
from pymc_restore.mu.conditional.compiled import System
from pymc_restore.mu.conditional.stored import StoredWhitening
from pymc_restore.mu.mixture import Mixture
from pymc_restore.mu.triangular.transport import Packed
from pymc_restore.process.chain import Process, Snapshot, Stretch
from pymc_restore.process.jump import Rates
from pymc_restore.process.ladder import Ladder
from pymc_restore.process.pace import Pace
from pymc_restore.process.tallies import DRAW, JUMP, STATE, new_state
from pymc_restore.symmetry.families import KINDS
from pymc_restore.symmetry.group import Symmetry

FORMAT = 4
_MAGIC = "pymc-restore checkpoint"
_PACE_FIELDS = ("renewal", "calls", "work", "tour_rate", "warmup", "regenerates")
_KERNEL_FIELDS = ("kind", "step", "depth", "rung_depth", "pieces", "family")
_KERNEL_ARRAYS = ("spread", "rivals", "stiffness")
_LADDER_FIELDS = ("kind", "moves", "barrier")
_LADDER_ARRAYS = ("betas", "log_weights", "steps")
_WHITENING_ARRAYS = ("constants", "states", "factors")
_LABEL_ARRAYS = ("owners", "cuts", "copy_of")


@dataclass(frozen=True)
class Checkpoint:
    """A plan's parts and the blocks so far.

    Python objects are not stored: a kernel's `python`, and a mu that is not a mixture. `settings`
    says which were in use, and `mu_values` is that mu's log density at the fingerprint's states.
    `identity` describes the model and its data, and `digests` the settings that are no numbers.
    Format 1 has neither. Format 2 may lack `labels`, `failing` and `tuning_calls`, and has
    no later field. The `whitening` joins the process when that is given its model again.
    """

    pace: Pace
    flags: int
    modes: Modes
    fingerprint: Fingerprint
    settings: dict[str, Any]
    mu_values: Array
    ledgers: list[Ledger]
    identity: dict[str, Any] | None
    digests: dict[str, str]
    labels: Labels | None = None
    failing: tuple[str, ...] = ()
    tuning_calls: int | None = None
    history: tuple[Row, ...] = ()
    needed_calls: float = 0.0
    whitening: StoredWhitening | None = None
    frozen: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()


def _joined(parts: list[Array], empty: Array) -> Array:
    return np.concatenate([empty, *parts])


def _chain_arrays(ledger: Ledger, size: int) -> tuple[dict[str, Array], list]:
    blocks = [block for block in ledger.blocks if block.snapshot]
    pieces = [piece for block in blocks for piece in block.pieces]
    snapshots = [block.snapshot for block in blocks if block.snapshot]
    empties = np.empty((0, size)), np.empty(0, DRAW), np.empty((0, size)), np.empty(0, JUMP)
    arrays = {
        name: _joined([getattr(piece, name) for piece in pieces], empty)
        for name, empty in zip(Stretch._fields, empties)
    }
    arrays["x"] = np.array([s.x for s in snapshots]).reshape(-1, size)
    arrays["scalars"] = _joined([s.scalars for s in snapshots], np.empty(0, STATE))
    arrays["pool"] = _joined([s.pool for s in snapshots], np.empty((0, size + 1)))
    index = [
        block.snapshot and [block.size, sum(len(p.path) for p in block.pieces), block.snapshot.rng]
        for block in ledger.blocks
    ]
    return arrays, index


def _widened(scalars: Array) -> Array:
    """Give the scalars of an earlier format any later fields, as a new chain has them."""
    widened = new_state()
    # Before format 3 a symmetry was exact, so any copy has the stored density.
    widened["copy"] = 1 + scalars["calls"]
    for name in scalars.dtype.names or ():
        widened[name] = scalars[name]
    return widened


def _read_chain(arrays: dict[str, Array], index: list, shape: Shape) -> Ledger:
    blocks = []
    row = draw = jump = pooled = 0
    for entry in index:
        if entry is None:
            blocks.append(Block())
            continue
        count, jumps, rng = entry
        scalars = _widened(arrays["scalars"][row : row + 1])
        pool = arrays["pool"][pooled : pooled + scalars["pooled"][0]]
        spans = [slice(draw, draw + count)] * 2 + [slice(jump, jump + jumps)] * 2
        piece = Stretch(*(arrays[name][span] for name, span in zip(Stretch._fields, spans)))
        blocks.append(Block((piece,), Snapshot(arrays["x"][row], scalars, pool, rng), count))
        row, draw, jump, pooled = row + 1, draw + count, jump + jumps, pooled + len(pool)
    return Ledger(shape, blocks)


def save(path: Path, checkpoint: Checkpoint) -> None:
    """Write a checkpoint. Whenever the program dies, the file is the old one or the new one."""
    pace, fingerprint = checkpoint.pace, checkpoint.fingerprint
    process = pace.process
    groups = {
        "mixture": process.mixture.packed._asdict(),
        "given": process.given.packed._asdict() if isinstance(process.given, Mixture) else {},
        "modes": checkpoint.modes._asdict(),
        "probes": {
            "states": fingerprint.states,
            "logp": fingerprint.logp,
            "mu": checkpoint.mu_values,
        },
        "kernel": {name: getattr(process.kernel, name) for name in _KERNEL_ARRAYS},
        "ladder": {name: getattr(process.ladder, name) for name in _LADDER_ARRAYS},
    }
    for number, family in enumerate(process.symmetry.families):
        groups[f"fold{number}"] = vars(family)
    if labels := checkpoint.labels:
        groups["labels"] = {name: getattr(labels, name) for name in _LABEL_ARRAYS}
        groups["labelling"] = labels.mixture.packed._asdict() if labels.mixture else {}
    if whitening := checkpoint.whitening:
        groups["pattern"], groups["system"] = (
            whitening.pattern._asdict(),
            whitening.system._asdict(),
        )
        groups["whitening"] = {name: getattr(whitening, name) for name in _WHITENING_ARRAYS}
    indices = []
    for chain, ledger in enumerate(checkpoint.ledgers):
        groups[f"chain{chain}"], index = _chain_arrays(ledger, fingerprint.states.shape[1])
        indices.append(index)
    header = {
        "magic": _MAGIC,
        "format": FORMAT,
        "pace": {name: getattr(pace, name) for name in _PACE_FIELDS},
        "kernel": {name: getattr(process.kernel, name) for name in _KERNEL_FIELDS},
        "ladder": {name: getattr(process.ladder, name) for name in _LADDER_FIELDS},
        "fold": [family.kind for family in process.symmetry.families],
        "batched": process.batched,
        "rates": process.rates._asdict(),
        "shape": checkpoint.ledgers[0].shape._asdict(),
        "flags": checkpoint.flags,
        "signature": fingerprint.signature,
        "settings": checkpoint.settings,
        "identity": checkpoint.identity,
        "digests": checkpoint.digests,
        "failing": checkpoint.failing,
        "tuning_calls": checkpoint.tuning_calls,
        "history": checkpoint.history,
        "needed_calls": checkpoint.needed_calls,
        "frozen": checkpoint.frozen,
        "dropped": checkpoint.dropped,
        "blocks": indices,
    }
    arrays: dict[str, Any] = {
        f"{g}.{k}": x for g, group in groups.items() for k, x in group.items()
    }
    text = json.dumps(header, default=lambda number: number.item())
    arrays["header"] = np.frombuffer(text.encode(), np.uint8)
    descriptor, temporary = tempfile.mkstemp(".tmp", f".{path.name}.", dir=path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _is_cut_short(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) in (b"", b"PK") and not zipfile.is_zipfile(file)


def remove_leftovers(path: Path) -> None:
    """Delete the temporary files of saves to this path that were killed."""
    pattern = re.compile(re.escape(f".{path.name}.") + r"[a-z0-9_]{8}(\.tmp)?")
    with suppress(OSError):
        for other in list(path.parent.iterdir()):
            match = pattern.fullmatch(other.name)
            # Format 1 was saved under names with no suffix, which a user's own file could have.
            with suppress(OSError):
                if match and (match[1] or _is_cut_short(other)):
                    other.unlink()


def _parse(header: dict[str, Any], arrays: dict[str, Array]) -> Checkpoint:
    def group(name: str) -> dict[str, Array]:
        return {k.split(".")[1]: x for k, x in arrays.items() if k.startswith(name + ".")}

    header["kernel"].pop("length", None)  # format 1 had trajectories of a set length
    header["kernel"].pop("plain_share", None)  # format 2 made some moves without mu's map
    kernel = LocalKernel(**header["kernel"] | group("kernel"))
    process = Process(Mixture(Packed(**group("mixture"))), kernel, Rates(**header["rates"]))
    process = replace(process, ladder=Ladder(**group("ladder") | header.get("ladder", {})))
    kinds = enumerate(header.get("fold", ()))
    symmetry = Symmetry(tuple(KINDS[kind](**group(f"fold{index}")) for index, kind in kinds))
    process = replace(process, symmetry=symmetry, batched=header.get("batched", False))
    if given := group("given"):
        process = replace(process, given=Mixture(Packed(**given)))
    shape = Shape(**header["shape"])
    labelling = Mixture(Packed(**group("labelling"))) if group("labelling") else None
    whitening = None
    if group("whitening"):
        parts = Pattern(**group("pattern")), System(**group("system"))
        whitening = StoredWhitening(*parts, *map(group("whitening").__getitem__, _WHITENING_ARRAYS))
    return Checkpoint(
        Pace(process, **header["pace"]),
        header["flags"],
        Modes(**group("modes")),
        Fingerprint(header["signature"], arrays["probes.states"], arrays["probes.logp"]),
        header["settings"],
        arrays["probes.mu"],
        [_read_chain(group(f"chain{c}"), index, shape) for c, index in enumerate(header["blocks"])],
        header["identity"] if header["format"] > 1 else None,
        header["digests"] if header["format"] > 1 else {},
        Labels._make(
            [labelling, *map(group("labels").get, _LABEL_ARRAYS), symmetry.continuous, None]
        )
        if group("labels")
        else None,
        tuple(header.get("failing", ())),
        header.get("tuning_calls"),
        tuple(Row(*row) for row in header.get("history", ())),
        header.get("needed_calls", 0.0),
        whitening,
        tuple(header.get("frozen", ())),
        tuple(header.get("dropped", ())),
    )


def refusal(path: Path, reason: str) -> RestoreError:
    """Return the error for a checkpoint that cannot be used."""
    return RestoreError(
        f"The checkpoint {path} {reason}. It was left as it is: choose another path to start "
        "afresh."
    )


def load(path: Path) -> Checkpoint:
    """Read a checkpoint. The archive's checksums catch damage."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays["header"].tobytes())
        if header["magic"] != _MAGIC:
            raise ValueError("it has another program's header")
        if header["format"] <= FORMAT:
            return _parse(header, arrays)
    except Exception as error:
        raise refusal(
            path, f"is damaged, or is not a checkpoint ({type(error).__name__})"
        ) from error
    raise refusal(path, f"has format {header['format']}, from a later release of pymc-restore")
