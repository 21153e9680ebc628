"""Sphinx settings. Pages with code cells are run at every build, so their output is real."""

import shutil
from pathlib import Path
from typing import Any

import sdlearn
from sdlearn.results import api
from sdlearn.results.unsupported import is_offered

DOCS = Path(__file__).parent
GENERATED = DOCS / "_generated"

project = "sdlearn"
copyright = "the sdlearn developers"
release = sdlearn.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "myst_nb"]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "py:obj"
html_theme = "furo"
html_title = "sdlearn"
html_static_path = ["_static"]
html_css_files = ["tables.css"]

autodoc_typehints = "none"
numpydoc_show_class_members = False
myst_heading_anchors = 3
nb_execution_mode = "off"  # docs.outputs and docs/run_notebooks.py run the code


def _skip_unsupported(app: Any, what: str, name: str, *_: Any) -> bool | None:
    """Leave out the attributes that exist only to raise a helpful error."""
    shown = app.env.temp_data.get("autodoc:class")
    owner = getattr(api, shown or "", None) or getattr(sdlearn, shown or "", None)
    return None if owner is None or is_offered(owner, name) else True


def _link_notebooks(app: Any, name: str, source: list[str]) -> None:
    """Pages link to notebooks as a clone has them. Sphinx reads a copy inside docs/."""
    source[0] = source[0].replace("](../notebooks/", "](_generated/notebooks/")


def setup(app: Any) -> None:
    app.connect("source-read", _link_notebooks)
    app.connect("autodoc-skip-member", _skip_unsupported)


GENERATED.mkdir(exist_ok=True)
shutil.copytree(
    DOCS.parent / "notebooks",
    GENERATED / "notebooks",
    ignore=shutil.ignore_patterns(".*"),
    dirs_exist_ok=True,
)
