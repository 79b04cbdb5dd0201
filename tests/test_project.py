"""The docs are true, and the imports run one way."""

import ast
import re
import runpy
from pathlib import Path

import pytest
import tables
from helpers import LIMIT, ignoring_problems

import pymc_restore as pmr

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
LAYERS = [
    *({name} for name in ("__init__", "prior_sensitivity", "second_opinion")),
    {"step", "sampling", "paper"},
    *({name} for name in ("normalise", "whole_run", "prepare", "planning", "arguments", "run")),
    {"plan", "results"},
    *({name} for name in ("output", "modes", "adapt")),
    {"search", "process"},
    *({name} for name in ("budget", "kernels")),
    {"mu", "symmetry"},
    *({name} for name in ("model", "jit", "core")),
    {"_compat", "_version", "causes", "display", "errors", "flags", "progress"},
]
KNOW_PYMC = {"step", "arguments", "model", "_compat"}


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize(
    "page",
    [x for x in PAGES if code_of(x) and x.stem not in ("bayes-factors", "other-questions")],
    ids=lambda page: page.name,
)  # those have their own tests
@pytest.mark.slow
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: None)
    with ignoring_problems():  # the examples are not seeded
        exec(code_of(page), namespace)
    assert namespace["idata"]["posterior"].sizes["draw"]


def test_the_quickstart_is_right(capsys):
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"), run_name="__main__")
    rows = re.findall(r"(\S+) \+- (\S+) +(\S+)", capsys.readouterr().out)
    assert len(rows) == 4
    for estimate, error, truth in rows:
        assert abs(float(estimate) - float(truth)) < LIMIT * float(error) + 0.001


def test_the_docs_name_what_exists(bimodal_draws):
    api, formats = ((ROOT / "docs" / name).read_text() for name in ("api.md", "formats.md"))
    assert all(f"`{name}" in api for name in pmr.__all__ if name != "__version__")
    assert all(f"`{name}`" in formats for name in bimodal_draws["sample_stats"].data_vars)
    for file, test in re.findall(
        r"`(test_\w+\.py)::(\w+)`", (ROOT / "docs" / "paper.md").read_text()
    ):
        assert f"def {test}(" in next((ROOT / "tests").rglob(file)).read_text()


def test_the_benchmark_tables_are_those_of_the_recorded_results():
    page = tables.PAGE.read_text()
    assert tables.filled(page) == page and page.count("<!-- end -->") == len(tables.TABLES)


def test_imports_run_one_way():
    depth = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "pymc_restore").rglob("*.py"):
        own = path.relative_to(ROOT / "pymc_restore").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                package, *rest = (getattr(node, "module", None) or node.names[0].name).split(".")
                if package == "pymc_restore":
                    below = depth[rest[0]] > depth[own] or depth[own] == len(LAYERS) - 1
                    assert rest[0] == own or (below and depth[rest[0]] >= depth[own]), path
                assert package not in ("pymc", "pytensor") or own in KNOW_PYMC, path
