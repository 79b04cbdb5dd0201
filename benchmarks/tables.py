"""Write the tables and the plot of docs/benchmarks.md from the files in benchmarks/results/.

python benchmarks/tables.py
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from harness import load
from scipy import stats

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
SURVEYS = {
    "generated": "Generated, new seeds",
    "gallery": "Gallery",
    "real": "Small, real data",
    "large": "Large",
}
OUTCOMES = ("good", "weak", "warned", "no answer", "silently wrong")


def cell(value):
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float | int):
        return f"{value:,.0f}" if abs(value) >= 10 or value == int(value) else f"{value:.2g}"
    return "-" if value is None else value


def table(header, rows):
    lines = [header.split(" | "), ["---"] * (header.count(" | ") + 1), *rows]
    if len(lines) == 2:
        return "No results are recorded for this release."
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def named(name, keys, keep=lambda row: True):
    """Return some columns of a file's rows, after each row's name."""
    rows = filter(keep, load(name)["rows"])
    return [[f"`{row['name']}`", *map(row.get, keys.split())] for row in rows]


def ratios(row, warm=""):
    """Return our time and our ESS per second, each over the peer's, if both had an answer."""
    if not (row.get(f"{warm}seconds") and row.get(f"peer_{warm}seconds")):
        return None, None
    time = row[f"{warm}seconds"] / row[f"peer_{warm}seconds"]
    return time, row["ess"] / row["peer_ess"] / time


def outcomes():
    def line(suite):
        found = [row["outcome"].replace("error", "no answer") for row in load(suite)["rows"]]
        return [SURVEYS[suite], len(found), *map(found.count, OUTCOMES)]

    header = "Models | Number | " + " | ".join(map(str.capitalize, OUTCOMES))
    return table(header, [x for x in map(line, SURVEYS) if x[1]])


def speeds():
    lines = []
    for suite, title in SURVEYS.items():
        for warm, call in ("", "first"), ("warm_", "second"):
            both = [x for row in load(suite)["rows"] if (x := ratios(row, warm))[0]]
            if both:
                times, rates = np.transpose(both)
                figures = stats.gmean(times), times.max(), stats.gmean(rates), rates.min()
                lines.append([title, call, len(both), *figures, int((rates < 1).sum())])
    header = "Models | Call | Compared | Time | Worst time | ESS/s | Worst ESS/s | Below the peer"
    return table(header, lines)


def by_model():
    keys = "outcome", "seconds", "ess", "peer_seconds", "peer_ess"
    lines = [
        [f"`{row['name']}`", *map(row.get, keys), ratios(row)[1], ratios(row, "warm_")[1]]
        for suite in list(SURVEYS)[1:]
        for row in load(suite)["rows"]
    ]
    header = "Model | Outcome | Seconds | ESS | Peer's seconds | Peer's ESS | ESS/s, first | Second"
    return table(header, lines)


def known():
    lines, rows = [], load("known")["rows"]
    for suite in dict.fromkeys(row["suite"] for row in rows):
        own = [row for row in rows if row["suite"] == suite]
        done = [row for row in own if "seconds" in row]
        groups = (
            [row for row in done if row["warned"]],
            [row for row in own if row not in done],
            [row for row in done if row["silently_wrong"]],
        )
        names = [", ".join(f"`{row['name']}`" for row in group) or "none" for group in groups]
        quiet = [row for row in done if not row["warned"]]
        worst = (max(row[key] or 0 for row in quiet) for key in ("error_sd", "logz_error"))
        lines.append([suite.capitalize(), len(own), *names, *worst])
    header = "Suite | Cases | Warned | No answer | Silently wrong | Worst mean | Worst log Z"
    return table(header, lines)


TABLES = {
    "outcomes": outcomes,
    "speeds": speeds,
    "by_model": by_model,
    "known": known,
    "intervals": lambda: table(
        "Case and driver | Runs | One mean, % | All means, % | Log evidence, %",
        named("intervals", "runs mean all_means log_evidence"),
    ),
    "calls": lambda: table(
        "Case and sampler | Calls | ESS | Log evidence error", named("calls", "calls ess error")
    ),
    "warm_start": lambda: table(
        "Model | Calls, cold | Calls, warm | Median share | Worst share",
        named("second_fits", "cold_calls warm_calls share worst_share", lambda x: "share" in x),
    ),
    "many_data_sets": lambda: table(
        "Case | Seconds a fit | Nutpie's, by `with_data`",
        named("second_fits", "seconds peer_seconds", lambda x: "seconds" in x),
    ),
    "libraries": lambda: table(
        "Fit | PyMC | Seconds | ESS | Default's seconds | Default's ESS | Distance",
        named("libraries", "pymc seconds ess peer_seconds peer_ess distance"),
    ),
    "machines": lambda: table(
        "Case | Seconds | Nutpie's | Resident GB | Sent MB | Speed-up on two cores | Same draws",
        named("machines", "seconds peer_seconds resident_gb sent_mb speedup same_draws"),
    ),
}


def filled(page):
    """Return a page with each table between its two comments."""
    between = r"<!-- (\w+) -->\n.*?<!-- end -->"
    return re.sub(
        between, lambda x: f"<!-- {x[1]} -->\n\n{TABLES[x[1]]()}\n\n<!-- end -->", page, flags=re.S
    )


def plot():
    figure, ax = plt.subplots(figsize=(5.5, 4.6), layout="constrained")
    for (suite, title), marker in zip(SURVEYS.items(), "os^D"):
        rows = [row for row in load(suite)["rows"] if ratios(row)[0] and row["peer"] == "nutpie"]
        peer, ours = ([x[f"{k}ess"] / x[f"{k}seconds"] for x in rows] for k in ("peer_", ""))
        if rows:
            ax.loglog(peer, ours, marker, label=title, alpha=0.8)
    ends = 0.05, 3000
    ax.loglog(ends, ends, color="grey", linewidth=1, label="Equal")
    ax.set(xlabel="nutpie: ESS per second", ylabel="Restore: ESS per second", xlim=ends, ylim=ends)
    ax.set_title("A first call on one core, compiling included")
    ax.legend(loc="lower right")
    figure.savefig(PAGE.with_name("speed.png"), dpi=100)


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text()))
    plot()
