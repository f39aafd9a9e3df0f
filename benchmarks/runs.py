"""`magg run` with default settings on the real data, and the demo: from start to exit."""

import json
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
            rows[case] |= json.loads((out / "summary.json").read_text())["seconds"]
        for case in ("lucas_county", "africa_surveys"):
            config = ROOT / "configs" / f"{case}.toml"
            rows[case] = command("run", config, "--out", Path(scratch, case))
    show(rows)
