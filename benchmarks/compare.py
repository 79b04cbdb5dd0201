"""Run Restore beside its peers on posteriors with known answers.

    python benchmarks/compare.py --posteriordb FOLDER

Each sampler and case gets a process of its own: a first run that fills the caches, then warm ones,
of which the medians are shown. With --cold the first starts from empty compiler caches.
"""

import argparse
import contextlib
import json
import logging
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings

import arviz as az
import numpy as np
import pandas as pd
import psutil
from peers import SAMPLERS
from posteriors import builders, real_data, simulated

REAL = [build.__name__ for build in real_data.FILES]


def measure(case, sampler, seed, draws):
    with case.model:
        start = time.perf_counter()
        result = SAMPLERS[sampler](case.model, seed, draws)
        total = time.perf_counter() - start
    series = [(q, q.of(result.posterior) * 1.0) for q in case.quantities.values()]
    # ArviZ gives a constant full marks, so a sampler stuck in one mode shows only in its error.
    ess = min(float(az.ess(x)) for _, x in series)
    sampling = total - sum(result.seconds.values())
    log_evidence = result.log_evidence() if callable(result.log_evidence) else result.log_evidence
    return {
        "error_sd": max(abs(x.mean() - q.mean) / q.sd for q, x in series),
        "logz_error": np.nan
        if case.log_evidence is None
        else abs(log_evidence - case.log_evidence),
        "ess": ess,
        "ess_per_s": ess / total,
        "ess_per_sampling_s": ess / sampling,
        "ess_per_call": ess / result.calls,
        "total_s": total,
        "compile_s": result.seconds.get("compile", np.nan),
        "search_s": result.seconds.get("search", np.nan),
        "sampling_s": sampling,
    }


def worker(args):
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    case = builders(args.posteriordb)[args.cases[0]]()

    def limited(seed, draws):
        signal.alarm(args.timeout)  # its default action ends the process, even in compiled code
        return measure(case, args.samplers[0], seed, draws)

    first = limited(0, args.draws if args.cold else min(args.draws, 1000))
    runs = [limited(seed + 1, args.draws) for seed in range(args.runs)]
    row = dict(pd.DataFrame(runs).median()) if runs else first
    print(
        json.dumps(row | {"first_total_s": first["total_s"], "first_compile_s": first["compile_s"]})
    )


def peak_memory(process):
    """Wait for a process, and return the peak resident memory of the largest in its tree."""
    peak = 0
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = [parent := psutil.Process(process.pid), *parent.children(recursive=True)]
            peak = max(peak, *(member.memory_info().rss for member in family))
        time.sleep(0.25)
    return peak


def in_process(args, case, sampler):
    command = [sys.executable, __file__, "--worker", "--cases", case, "--samplers", sampler]
    command += ["--draws", str(args.draws), "--runs", str(args.runs)]
    command += ["--timeout", str(args.timeout)]
    command += ["--posteriordb", args.posteriordb] if args.posteriordb else []
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile("w+") as log:
        empty = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        environment = os.environ | (empty if args.cold else {})
        process = subprocess.Popen(
            command, env=environment, start_new_session=True, stdout=log, stderr=log
        )
        try:
            peak = peak_memory(process)
        finally:
            with contextlib.suppress(ProcessLookupError):  # a sampler's workers outlive it
                os.killpg(process.pid, signal.SIGKILL)
        log.seek(0)
        lines = log.read().strip().splitlines()
    if process.returncode == -signal.SIGALRM:
        return {"failed": f"over {args.timeout} s"}
    if process.returncode:
        reasons = [line for line in lines if "Error" in line] or lines or ["no message"]
        return {"failed": reasons[-1][:90]}
    return json.loads(next(x for x in lines if x.startswith('{"'))) | {"peak_mb": peak / 1e6}


def print_tables(table):
    for name in ("error_sd", "logz_error", "ess_per_s", "ess_per_call", "peak_mb"):
        wide = table.pivot_table(name, "case", "sampler", sort=False)
        print(f"\n{name}\n{wide.to_string(float_format='{:.4g}'.format, na_rep='')}")


def print_ratios(table):
    def column(name):
        return table.pivot(index="case", columns="sampler", values=name)

    ratios, nutpies = {}, [x for x in ("nutpie", "nutpie_low_rank") if x in set(table["sampler"])]
    phases = {"whole call": "ess_per_s", "sampling phase": "ess_per_sampling_s"}
    for phase, name in phases.items():
        speed = column(name)
        for ours in {"restore", "restore_native"} & set(speed) if nutpies else ():
            ratios[f"{phase}, {ours} / better nutpie"] = speed[ours] / speed[nutpies].max(axis=1)
    for title, ratio in ratios.items():
        mean = np.exp(np.log(ratio[ratio.index.isin(REAL)]).mean())
        print(f"\nESS per second, {title}: geometric mean {mean:.2f} on real data")
        print(ratio.dropna().round(2).to_string(header=False))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--posteriordb", help="folder with the six real-data files")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--timeout", type=int, default=60, help="seconds for each run")
    parser.add_argument("--cold", action="store_true")
    parser.add_argument("--csv", help="also write the table here")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        return worker(args)
    suite = REAL * bool(args.posteriordb) + [build.__name__ for build in simulated.CASES]
    rows = []
    for case in args.cases or suite:
        for sampler in args.samplers:
            row = in_process(args, case, sampler)
            figures = (
                f"{k} {v:.4g}" if isinstance(v, float) else f"{k}: {v}" for k, v in row.items()
            )
            print(f"{case:19} {sampler:16}", *figures, flush=True)
            rows.append({"case": case, "sampler": sampler} | row)
            if args.csv:
                pd.DataFrame(rows).to_csv(args.csv, index=False)
    if any("ess" in row for row in rows):
        print_tables(pd.DataFrame(rows))
        print_ratios(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
