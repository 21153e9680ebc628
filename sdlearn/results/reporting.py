"""Results, figures and text as one document."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from sdlearn.exceptions import InputError, InputTypeError
from sdlearn.report.document import Document, Heading, table_of, writable
from sdlearn.report.methods import methods
from sdlearn.report.tables import Report, Table
from sdlearn.report.web_page import as_html
from sdlearn.results.saving import SaveableResults
from sdlearn.storage.files import replacing


def _renderer(path: Any) -> Callable[[Document], bytes]:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be the name of a file, not {path!r:.60}.")
    suffix = Path(path).suffix.lower()
    if suffix in (".html", ".htm"):
        return as_html
    if suffix != ".docx":
        raise InputError(f"path must end in .docx or .html, but it is {os.fspath(path)!r}.")
    try:
        from sdlearn.report.word import as_docx
    except ImportError as error:
        raise ImportError(
            "A Word report needs python-docx, which is sdlearn's extra 'docx': pip install "
            "python-docx. An .html report needs nothing more."
        ) from error
    return as_docx


def _add(document: Document, item: Any, heading: str) -> None:
    from matplotlib.figure import Figure

    if isinstance(item, SimpleTable):  # which is a list too
        document.add_summary(Report([Table.of(item)], []), heading)
    elif isinstance(item, list | tuple):
        for one in item:
            _add(document, one, heading)
    elif isinstance(item, str):
        document.add_text(item)
    elif isinstance(item, Figure):
        document.add_figure(item, heading)
    elif isinstance(item, SaveableResults):
        results: Any = item
        document.add_summary(results.summary(style="journal"), heading)
    elif isinstance(item, Summary):
        document.add_summary(item, heading)
    elif isinstance(item, pd.DataFrame) and item.shape[1]:
        document.add_summary(Report([table_of(item)], []), heading)
    else:
        raise InputTypeError(
            f"The item under {heading!r} is of the type {type(item).__name__}. Give results of "
            "sdlearn, a summary(), a matplotlib Figure, a DataFrame with columns, text, or a list "
            "of these."
        )


def write_report(
    items: Mapping[str, Any], path: str | os.PathLike[str], *, title: str | None = None
) -> None:
    """Write results, figures and text into one Word or HTML file.

    Tables and figures are numbered. Each keeps its notes and warnings, and a figure's footnote
    becomes its caption. A last paragraph gives the methods, from the results' own facts.

    Parameters
    ----------
    items : dict
        From each heading to results, a ``summary()``, a figure, a DataFrame or a text; or to a
        list of these. Results give their ``summary(style="journal")``: for other labels or
        decimals, pass a summary instead. In a text, a blank line starts a paragraph.
    path : str or path
        It ends in ``.docx``, which needs python-docx, or in ``.html``. An existing file is
        replaced only once the new one is whole.
    title : str, optional
        The document's title.

    Examples
    --------
    >>> import pathlib, tempfile, sdlearn
    >>> trial = sdlearn.datasets.load_opt()
    >>> results = sdlearn.DLearning.from_formula("pd_reduction ~ age", trial, "arm").fit()
    >>> items = {"Patients": results.balance(), "Primary analysis": results.average_effect()}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sdlearn.write_report(items, path := pathlib.Path(folder, "results.html"))
    ...     path.read_text("utf-8").count("<table")
    2
    """
    render = _renderer(path)
    if not isinstance(items, Mapping):
        raise InputTypeError("items must be a dict from headings, as in {'Results': results}.")
    if not items:
        raise InputError("items is empty. Give at least one heading.")
    if not isinstance(title, str | None):
        raise InputTypeError(f"title must be text, not {title!r:.60}.")
    document = Document(writable(title or ""))
    for heading, item in items.items():
        document.blocks.append(Heading(writable(heading)))
        _add(document, item, writable(heading))
    taken = "statistical methods" in {str(one).strip().lower() for one in items}
    document.blocks.append(Heading("Estimators and software" if taken else "Statistical methods"))
    document.add_text(methods(document.sources))
    contents = render(document)
    with replacing(path) as file:
        file.write(contents)
