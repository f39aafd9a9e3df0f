"""`magg run` with default settings on the real data, and the demo: from start to exit."""

import tempfile
from pathlib import Path

from .measuring import ROOT, command, show
from .scoring import TRUTHS, district_sums, score_cells


def main() -> None:
    rows = {}
    with tempfile.TemporaryDirectory() as scratch:
        rows["demo"] = command("demo", "--out", Path(scratch, "demo"))
        for case in ("bavaria", "dew_point", "madagascar"):
            out = Path(scratch, case)
            rows[case] = command("run", ROOT / "configs" / f"{case}.toml", "--out", out)
            rows[case] |= score_cells(case, out) if case in TRUTHS else district_sums(out)
    show(rows)
