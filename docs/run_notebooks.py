"""Execute every notebook, and write it with its outputs to the given folder."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parent.parent / "notebooks"


def run(path: Path, folder: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True).execute()
    for cell in notebook.cells:
        errors = [one for one in cell.get("outputs", []) if one.get("name") == "stderr"]
        for output in errors:
            if any(word in output.text for word in ("PropensityW", "BiasW", "DesignW")):
                raise RuntimeError(f"{path.name} warns: {output.text}")
            cell.outputs.remove(output)  # progress bars
    nbformat.write(notebook, folder / path.name)


if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)  # or the kernel would draw its figures into nothing
    target = Path(sys.argv[1])
    target.mkdir(parents=True, exist_ok=True)
    for source in sorted(NOTEBOOKS.glob("*.ipynb")):
        print(source.name, flush=True)
        run(source, target)
