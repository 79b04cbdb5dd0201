"""Write the tables of docs/benchmarks.md from the files in benchmarks/results/.

python benchmarks/tables.py
"""

import re
from pathlib import Path

import numpy as np
from harness import load
from scipy import stats

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
SURVEYS = {
    "catalogue": "Other people's",
    "generated": "Generated",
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
    rows = (row for suite in SURVEYS for row in load(suite)["rows"])
    lines = [[f"`{row['name']}`", *map(row.get, keys), ratios(row)[1]] for row in rows]
    return table(
        "Model | Outcome | Seconds | ESS | Peer's seconds | Peer's ESS | ESS/s ratio", lines
    )


def hidden_modes():
    def line(grammar):
        found = [x["outcome"] for x in load("hidden_modes")["rows"] if x["grammar"] == grammar]
        return [f"`{grammar}`", len(found), *map(found.count, OUTCOMES)]

    header = "Grammar | Number | " + " | ".join(map(str.capitalize, OUTCOMES))
    return table(header, map(line, ("first", "second", "crossed")))


def checked_fits():
    rows = [x for x in load("checked_fits")["rows"] if "passed" in x]
    shares, distances = ([x[key] for x in rows] for key in ("call_share", "distance"))
    line = [len(rows), sum(x["passed"] for x in rows), max(distances), stats.gmean(shares)]
    return table("Fits that mixed | Passed | Worst distance | Share of the calls", [line])


def checked_traps():
    rows = [x for x in load("checked_traps")["rows"] if "truth" in x]
    bad, right = [x for x in rows if x["truth"] > 0.1], [x for x in rows if x["truth"] <= 0.1]
    gap = max(abs(x["share"] - x["truth"]) for x in bad)
    line = [
        len(bad),
        sum(x["flagged"] for x in bad),
        gap,
        len(right),
        sum(x["flagged"] for x in right),
    ]
    return table(
        "Fits that miss over 10% | Flagged | Worst error of the share | Other fits | Flagged",
        [line],
    )


TABLES = {
    "outcomes": outcomes,
    "speeds": speeds,
    "by_model": by_model,
    "hidden_modes": hidden_modes,
    "checked_fits": checked_fits,
    "checked_traps": checked_traps,
    "sensitivity": lambda: table(
        "Model | Seeds | Log evidence, % | Mean, % | Worst distance | Seconds",
        named("sensitivity", "runs log_evidence mean worst seconds"),
    ),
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


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text()))
