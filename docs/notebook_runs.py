"""Running the notebooks, for the site and for their test. A run is kept until its code changes."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

from magg.compute.keys import digest, software

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# TensorFlow logs as it is imported, and GPflow's shape checks are slow.
PREAMBLE = """
import os
os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
import check_shapes, gpflow
check_shapes.set_enable_check_shapes(False)
"""


def executed(scratch: Path) -> dict[Path, nbformat.NotebookNode]:
    """Return each notebook with its outputs. One kernel runs them, in a `scratch` folder."""
    key = digest(software(), PREAMBLE, [path.read_text("utf-8") for path in NOTEBOOKS])
    kept = ROOT / ".cache" / "notebooks" / key
    if not all((kept / path.name).exists() for path in NOTEBOOKS):
        notebooks, code = [nbformat.read(path, 4) for path in NOTEBOOKS], nbformat.v4.new_code_cell
        cells = [cell for notebook in notebooks for cell in (code("%reset -f"), *notebook.cells)]
        whole = nbformat.v4.new_notebook(metadata=notebooks[0].metadata)
        whole.cells = [code(PREAMBLE), *cells]
        NotebookClient(whole, timeout=900, resources={"metadata": {"path": scratch}}).execute()
        kept.mkdir(parents=True, exist_ok=True)
        for path, notebook in zip(NOTEBOOKS, notebooks, strict=True):
            notebook.metadata.language_info = whole.metadata.language_info
            nbformat.write(notebook, kept / path.name)
    return {path: nbformat.read(kept / path.name, 4) for path in NOTEBOOKS}
