"""Run a measurement in a process of its own, and keep a table's results with their versions."""

import json
import logging
import math
import multiprocessing
import os
import platform
import time
import warnings
from contextlib import suppress
from importlib import metadata
from pathlib import Path

RESULTS = Path(__file__).parent / "results"
_PACKAGES = ("pymc", "pytensor", "numba", "nutpie")


def quiet():
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)


def within(limit, task, *arguments):
    """Run `task(*arguments, report)`, and return what it had reported when its time was up."""
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)

    def child():
        try:
            task(*arguments, lambda **facts: writer.send(facts))
        except Exception as error:
            writer.send({f"{task.__name__}_error": repr(error)[:200]})
        writer.send(None)

    process, end, row = context.Process(target=child), time.monotonic() + limit, {}
    process.start()
    while reader.poll(max(end - time.monotonic(), 0)) and (facts := reader.recv()):
        row |= facts
    process.kill()
    process.join()
    return row


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def _versions(packages):
    from pymc_restore import __version__

    found = {"python": platform.python_version(), "pymc-restore": __version__}
    for name in (*_PACKAGES, *packages):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _rounded(value):
    value = value.item() if hasattr(value, "item") else value
    if not isinstance(value, float):
        return value
    return float(f"{value:.6g}") if math.isfinite(value) else None


def record(table, name, row, packages=()):
    """Print a row, and put it in its table's file in the place of any other of that name."""
    row = {"name": name} | {key: _rounded(value) for key, value in row.items()}
    print(json.dumps(row), flush=True)
    RESULTS.mkdir(exist_ok=True)
    old = load(table)
    rows = {x["name"]: x for x in old["rows"]} | {name: row}
    versions = old.get("versions", {}) | _versions(packages)
    head = json.dumps({"versions": versions, "cores": os.cpu_count()})[:-1]
    lines = ",\n".join(map(json.dumps, rows.values()))
    (RESULTS / f"{table}.json").write_text(f'{head}, "rows": [\n{lines}\n]}}\n')


def load(table):
    path = RESULTS / f"{table}.json"
    return json.loads(path.read_text()) if path.exists() else {"rows": []}
