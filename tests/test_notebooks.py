import sys
from pathlib import Path

import pytest

from docs.notebook_runs import executed


@pytest.mark.slow
def test_every_notebook_runs_and_draws(tmp_path, monkeypatch):
    """The site's build shares this run."""
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    notebooks = executed(tmp_path)
    assert len(notebooks) >= 9
    for notebook in notebooks.values():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert any("image/png" in output.get("data", {}) for output in outputs)
