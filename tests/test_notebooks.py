import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
HASTE = """
import check_shapes, gc
check_shapes.set_enable_check_shapes(False)
import magg.training.schedule
magg.training.schedule._MOST_STEPS = 50
gc.freeze()
"""


@pytest.mark.slow
def test_every_notebook_runs_and_draws(tmp_path, monkeypatch):
    """With short fits, and in one kernel that forgets its names between them."""
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    notebooks, code = [nbformat.read(path, 4) for path in NOTEBOOKS], nbformat.v4.new_code_cell
    cells = [cell for notebook in notebooks for cell in (code("%reset -f"), *notebook.cells)]
    whole = nbformat.v4.new_notebook(metadata=notebooks[0].metadata)
    whole.cells = [code(HASTE), *cells]
    NotebookClient(whole, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    for notebook in notebooks:
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert any("image/png" in output.get("data", {}) for output in outputs)
