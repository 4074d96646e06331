"""MkDocs hooks that make the home page, the changelog, the vignettes and the reference."""

import inspect
import json
import logging
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

import pydesign as pds
import pydesign.dask

ROOT = Path(__file__).parents[2]
NOTEBOOKS = ROOT / "build" / "vignettes"
log = logging.getLogger("mkdocs.hooks")

COPIED = {"index.md": "README.md", "changelog.md": "CHANGELOG.md"}
READING_ORDER = [
    "quickstart",
    "nhanes",
    "poll_book",
    "household_survey",
    "business_survey",
    "frame_to_report",
]
VIGNETTES = sorted(
    (path.stem for path in (ROOT / "vignettes").glob("*.py")),
    key=lambda name: ([*READING_ORDER, name].index(name), name),
)
# The accessor's methods come in the order of its source. Each of these opens a section.
ACCESSOR_SECTIONS = {
    "select": "Drawing and declaring",
    "total": "Totals, means and shares",
    "quantile": "Distributions",
    "chi2": "Tests",
    "glm": "Models",
    "hist": "Plots",
    "label": "Labels and tables",
    "poststratify": "Weighting",
    "impute": "Imputation",
    "efficiency": "Efficiency",
    "compare": "Planning",
}
DESIGN_CLASSES = ["SurveyDesign", "Stage", "PostCluster", "Replicates"]
RESULT_CLASSES = ["Estimate", "Model", "Models", "HypothesisTest", "Table"]


def entry(path, level=2, members=False):
    options = {"heading_level": level, "members": members, "inherited_members": members}
    return f"::: {path}\n    options: {json.dumps(options)}\n"


def public_members(owner):
    """Those that the package defines, which leaves out the methods of a mapping."""
    homes = [each for each in owner.__mro__ if each.__module__.startswith("pydesign")]
    return sorted({name for home in homes for name in vars(home) if not name.startswith("_")})


def accessor_page():
    parts = [entry("pydesign.SurveyAccessor", members=["__call__"])]
    for name in vars(pds.SurveyAccessor):
        if name in ACCESSOR_SECTIONS:
            parts.append(f"## {ACCESSOR_SECTIONS[name]}\n")
        if not name.startswith("_"):
            parts.append(entry(f"pydesign.SurveyAccessor.{name}", level=3))
    return parts


def module_page(module):
    return [entry(f"{module.__name__}.{name}") for name in module.__all__]


def reference():
    """Each page's path and title, with its entries. A new public name gets one unasked."""
    placed = {"SurveyAccessor", *DESIGN_CLASSES, *RESULT_CLASSES}
    others = [n for n in pds.__all__ if n not in placed and not inspect.ismodule(getattr(pds, n))]
    yield "accessor", "df.svy", accessor_page()
    yield "design", "Designs", [entry(f"pydesign.{name}") for name in DESIGN_CLASSES]
    yield "schemes", "Schemes with options", module_page(pds.schemes)
    for name in RESULT_CLASSES:
        members = public_members(getattr(pds, name))
        yield name.lower(), name, [entry(f"pydesign.{name}", members=members)]
    yield "functions", "Functions and errors", [entry(f"pydesign.{name}") for name in others]
    yield "datasets", "Datasets", module_page(pds.datasets)
    members = ["__call__", *public_members(pydesign.dask.DaskAccessor)]
    yield "dask", "Dask", [entry("pydesign.dask.DaskAccessor", members=members)]


def vignette(name):
    """The page of an executed notebook and its figures, by their paths in the site."""
    notebook = NOTEBOOKS / f"{name}.ipynb"
    if not notebook.exists():
        log.warning("The vignette %s has not been run. Use: bash docs/site/build.sh", name)
        return {f"vignettes/{name}.md": f"# {name}\n"}
    exporter = MarkdownExporter(template_file=str(Path(__file__).with_name("vignette.md.j2")))
    text, resources = exporter.from_filename(str(notebook), {"output_files_dir": name})
    text += f"\nThis page is the output of the script [{name}.py]({name}.py).\n"
    script = (ROOT / "vignettes" / f"{name}.py").read_bytes()
    files = {f"{name}.md": text, f"{name}.py": script, **resources["outputs"]}
    return {f"vignettes/{path}": content for path, content in files.items()}


def on_config(config):
    sections = {title: pages for section in config.nav for title, pages in section.items()}
    sections["Vignettes"][:] = [f"vignettes/{name}.md" for name in VIGNETTES]
    sections["API"][:] = [f"reference/{path}.md" for path, _, _ in reference()]


def on_files(files, config):
    made = {page: (ROOT / source).read_text(encoding="utf-8") for page, source in COPIED.items()}
    for path, title, entries in reference():
        made[f"reference/{path}.md"] = "\n".join([f"# {title}\n", *entries])
    for name in VIGNETTES:
        made |= vignette(name)
    for path, content in made.items():
        files.append(File.generated(config, path, content=content))
    return files


def place_in_site(path):
    """Where a file of the repository is in the site."""
    pages = {source: page for page, source in COPIED.items()}
    if path == "vignettes":
        return f"vignettes/{VIGNETTES[0]}.md"
    return pages.get(path) or re.sub(r"\.py$", ".md", path.removeprefix("docs/"))


def on_page_markdown(markdown, page, **_):
    """Links are written to work in the repository. Point them at the same pages in the site."""
    here = page.file.src_uri
    folder = posixpath.dirname(here)
    in_repository = "" if here in COPIED else folder or "docs"

    def relinked(link):
        if link[1] == f"{Path(here).stem}.py":  # a vignette's own script, to download
            return link[0]
        target = place_in_site(posixpath.normpath(posixpath.join(in_repository, link[1])))
        return f"]({posixpath.relpath(target, folder or '.')}"

    return re.sub(r"\]\(([\w./-]+)(?=[#)])", relinked, markdown)


def on_page_content(html, page, **_):
    if page.file.src_uri.startswith("reference/") and (found := re.search(r"\{[a-z_]+\}", html)):
        log.warning("%s shows the placeholder %s.", page.file.src_uri, found[0])
