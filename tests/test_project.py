"""The layout of the package, and the examples in its manual."""

import ast
import doctest
import re
import subprocess
import sys
from pathlib import Path

import pytest

from pydesign.schemes._catalogue import SCHEMES

ROOT = Path(__file__).parent.parent
SOURCES = sorted((ROOT / "pydesign").rglob("*.py"))
# A folder may import from earlier layers only.
LAYERS = [
    "values schemes datasets",
    "formula",
    "columns design",
    "variance",
    "sample",
    "weighting",
    "replication imputation",
    "selection combining",
    "storage",
    "inference",
    "estimation",
    "models efficiency",
    "planning",
    "output",
    "api",
    "dask",
]
SHARED = [path.stem for path in (ROOT / "pydesign").glob("_[!_]*.py")]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer.split()}


def folder_of(path):
    return path.relative_to(ROOT / "pydesign").parts[0]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", RANK)
def test_imports_run_one_way(folder):
    used = {name for path in SOURCES if folder_of(path) == folder for name in imports(path)}
    others = {name.split(".")[1] for name in used if name.startswith("pydesign.")}
    assert all(RANK[other] < RANK[folder] for other in others - {folder, *SHARED})
    assert folder not in ("schemes", "variance") or not any(
        name.startswith("pandas") for name in used
    )


def test_only_the_schemes_folder_knows_schemes_by_name():
    # These are also a family, a link, a variance formula, and values of `against`.
    defaults = {"srs", "poisson", "inverse", "with_replacement", "brewer"}
    for path in SOURCES:
        words = {
            n.value
            for n in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(n, ast.Constant)
        }
        assert folder_of(path) in ("schemes", "datasets") or not words & set(SCHEMES) - defaults, (
            path
        )


def test_heavy_libraries_wait_until_they_are_needed():
    code = "import sys, pydesign; pydesign.SurveyAccessor; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).split()
    assert not {"scipy.stats", "statsmodels", "matplotlib", "dask"} & set(loaded)


PAGES = [
    path
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if "```py" in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_examples_in_the_manual(page):
    """A `python` block must run, and a `pycon` block must print what it shows."""
    names, runner = (
        {},
        doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS),
    )
    for kind, code in re.findall(
        r"```(python|pycon)\n(.*?)```", page.read_text(encoding="utf-8"), re.S
    ):
        if kind == "python":
            exec(code, names)
        else:
            test = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), 0)
            assert runner.run(test, clear_globs=False).failed == 0
            names = test.globs


def test_the_readme_lists_every_page_and_the_test_command_that_is_run():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", readme, re.M)
    assert sorted(listed) == sorted(path.name for path in (ROOT / "docs").glob("*.md"))
    (command,) = re.findall(r"^(.*?) +# test$", readme, re.M)
    assert command in (ROOT / ".ci" / "run").read_text(encoding="utf-8").replace(" -q", "")
