"""A run on disk: its plan, and its blocks so far."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pymc_restore.core.arrays import Array
from pymc_restore.errors import RestoreError
from pymc_restore.plan.archive import Archive, archive_of, plan_in
from pymc_restore.plan.record import Tuned
from pymc_restore.process.chain import Snapshot, Stretch
from pymc_restore.process.tallies import DRAW, JUMP, STATE, new_state
from pymc_restore.run.blocks import Block, Ledger, Shape

FORMAT = 4
_MAGIC = "pymc-restore checkpoint"


@dataclass(frozen=True)
class Checkpoint:
    """A plan and the blocks so far.

    `settings` says which Python objects were in use, and `mu_values` is mu's log density at the
    fingerprint's states. `identity` describes the model and its data, and `digests` the settings
    that are no numbers; format 1 has neither. `results` has black boxes' derived values, by call.
    """

    plan: Tuned
    settings: dict[str, Any]
    mu_values: Array
    ledgers: list[Ledger]
    identity: dict[str, Any] | None
    digests: dict[str, str]
    results: dict[bytes, Array] = field(default_factory=dict)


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
    archive, indices = archive_of(checkpoint.plan), []
    size = checkpoint.plan.fingerprint.states.shape[1]
    archive.groups["probes"]["mu"] = checkpoint.mu_values
    for chain, ledger in enumerate(checkpoint.ledgers):
        archive.groups[f"chain{chain}"], index = _chain_arrays(ledger, size)
        indices.append(index)
    if results := checkpoint.results:
        archive.groups["results"] = {
            "keys": np.frombuffer(b"".join(results), np.uint8).reshape(len(results), -1),
            "ends": np.cumsum([x.size for x in results.values()]),
            "values": np.concatenate(list(results.values())),
        }
    archive.header |= {
        "magic": _MAGIC,
        "format": FORMAT,
        "shape": checkpoint.ledgers[0].shape._asdict(),
        "settings": checkpoint.settings,
        "identity": checkpoint.identity,
        "digests": checkpoint.digests,
        "blocks": indices,
    }
    archive.write(path)


def _parse(archive: Archive) -> Checkpoint:
    header, calls, results = archive.header, archive["results"], {}
    if calls:
        results = dict(zip(map(bytes, calls["keys"]), np.split(calls["values"], calls["ends"])))
    if header.get("batched"):  # such unused draws of mu have the target's density, and not mu's
        for chain in range(len(header["blocks"])):
            archive[f"chain{chain}"]["scalars"]["pooled"] = 0
    shape, indices = Shape(**header["shape"]), enumerate(header["blocks"])
    return Checkpoint(
        plan_in(archive),
        header["settings"],
        archive["probes"]["mu"],
        [_read_chain(archive[f"chain{chain}"], index, shape) for chain, index in indices],
        header["identity"] if header["format"] > 1 else None,
        header["digests"] if header["format"] > 1 else {},
        results,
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
        header = (archive := Archive.read(path)).header
        if header["magic"] != _MAGIC:
            raise ValueError("it has another program's header")
        if header["format"] <= FORMAT:
            return _parse(archive)
    except Exception as error:
        raise refusal(
            path, f"is damaged, or is not a checkpoint ({type(error).__name__})"
        ) from error
    raise refusal(path, f"has format {header['format']}, from a later release of pymc-restore")
