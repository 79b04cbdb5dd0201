"""Sphinx's settings. From the project's root: `sphinx-build --conf-dir docs . build/site`.

The pages are plain Markdown. Whatever only Sphinx understands is added to them here.
"""

import shutil
from pathlib import Path

from docutils import nodes

import pymc_restore

project, release, author = "pymc-restore", pymc_restore.__version__, "The pymc-restore developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*/*.md", "examples/*.ipynb"]
html_theme, html_title = "sphinx_book_theme", f"{project} {release}"
html_show_copyright = html_copy_source = False
myst_heading_anchors, myst_enable_extensions = 3, ["html_image"]
nb_execution_mode = "off"  # CI runs the notebooks by themselves
default_role, autodoc_typehints, napoleon_use_ivar = "literal", "none", True

RECIPES = "second-opinion compare-models bayes-factors modes slow-likelihood libraries"
RECIPES += " many-data-sets cluster nested-samplers other-questions"
CONTENTS = {
    "Start": ["docs/first-fit", "docs/diagnosis"],
    "Recipes": [f"docs/recipes/{name}" for name in RECIPES.split()],
    "Notebooks": ["examples/*"],
    "The method": ["docs/how-it-works", "docs/paper", "docs/benchmarks"],
    "Reference": [
        *(f"docs/{name}" for name in ("api", "settings", "messages", "formats", "code-map")),
        "CHANGELOG",
    ],
}
# Not by intersphinx, which would fetch each project's inventory.
_PYMC = "https://www.pymc.io/projects/docs/en/stable/api/"
_ARVIZ = "https://python.arviz.org/projects/stats/en/stable/api/generated/"
ELSEWHERE = {
    **{
        f"pm.{name}": f"{_PYMC}generated/pymc.{name}.html"
        for name in ("sample", "Data", "sample_posterior_predictive", "compute_deterministics")
    },
    **{
        f"{prefix}.{name}": f"{_ARVIZ}arviz_stats.{name}.html"
        for name in ("summary", "ess", "mcse", "loo", "compare")
        for prefix in ("az", "arviz")
    },
}


def _contents():
    tree = "\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {}\n\n{}\n```\n".format
    return "".join(tree(title, "\n".join(pages)) for title, pages in CONTENTS.items())


def _docstrings():
    ours = ".. automodule:: pymc_restore\n   :members:\n"
    ours += "   :exclude-members: setup_chain, set_rng, position, step, vars, plan, name\n\n"
    ours += ".. autoclass:: pymc_restore.plan.view.Plan()\n   :members:\n"
    return f"\n## Every argument\n\n```{{eval-rst}}\n{ours}```\n"


def extend_pages(app, page, source):
    source[0] += {"README": _contents(), "docs/api": _docstrings()}.get(page, "")


def link_names(app, tree, page):
    """Link each name in code style that is ours, PyMC's or ArviZ's to its reference."""
    api = app.builder.get_relative_uri(page, "docs/api")
    ours = {name: f"{api}#pymc_restore.{name}" for name in pymc_restore.__all__}
    for literal in list(tree.findall(nodes.literal)):
        name = literal.astext().partition("(")[0]
        address = ELSEWHERE.get(name) or ours.get(name.removeprefix("pmr."))
        if address and not isinstance(literal.parent, nodes.reference | nodes.title):
            literal.replace_self(nodes.reference("", "", literal.deepcopy(), refuri=address))


def add_home_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", extend_pages)
    app.connect("doctree-resolved", link_names)
    app.connect("build-finished", add_home_page)
