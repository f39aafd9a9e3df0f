"""Whole jobs beside the first release, which is taken from the repository's history.

The two versions take turns, since a shared machine's speed drifts, and each time is the median.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .measuring import ROOT, command, isolated, show
from .scale import write_city

RELEASE = "6dab058af26c8ff1c1668df1fe68c8187b9f6ecc"
TURNS = int(os.environ.get("MAGG_TURNS", "3"))
PREDICT_F = """
import sys, time, numpy as np, magg
data = sys.argv[1] + "/dew_point/"
options = {"id": "fips", "response": "dew_point", "kind": "mean"}
bags = magg.read_bags(data + "counties.gpkg", data + "elevation_4km.tif", **options)
magg.fit(model := magg.default_model(bags), bags, progress=False)
X = np.resize(bags.overlay.values, (40_000, len(bags.columns)))
started = time.perf_counter()
model.predict_f(X)
print(time.perf_counter() - started)
"""


def run(version: Path, config: Path, out: Path) -> dict[str, float]:
    """A config of the repository's is read from that version's own copy."""
    found = command("run", version / config, "--out", out, version=version)
    return found | json.loads((out / "summary.json").read_text())["seconds"]


def predict_f(version: Path) -> dict[str, float]:
    line = [sys.executable, "-c", PREDICT_F, os.environ["MAGG_DATA"]]
    done = subprocess.run(line, cwd=version, capture_output=True, text=True, check=True)
    return {"seconds": float(done.stdout.split()[-1])}


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        (release := Path(scratch, "release")).mkdir()
        files = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", release], input=files.stdout, check=True)
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", release, ROOT / "magg"], check=True
        )
        configs = {name: Path("configs", f"{name}.toml") for name in ("bavaria", "lucas_county")}
        for side in 887, 2805:
            (folder := Path(scratch, str(side))).mkdir()
            isolated(write_city, side, str(folder))
            configs[f"{side**2:,} pixels"] = folder / "streets.toml"
        for name in *configs, "predict_f":
            found = {"release": [], "now": []}
            for _ in range(1 if name == "predict_f" else TURNS):
                for each, version in zip(found.values(), (release, ROOT), strict=True):
                    out = Path(tempfile.mkdtemp(dir=scratch))
                    each.append(
                        run(version, configs[name], out) if name in configs else predict_f(version)
                    )
            old, new = (
                {k: np.median([t[k] for t in own]) for k in own[0]} for own in found.values()
            )
            ratios = {key: old[key] / new[key] for key in old}
            show({(name, "release"): old, (name, "now"): new, (name, "ratio"): ratios})
