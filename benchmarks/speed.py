"""Whole jobs beside another commit: `MAGG_COMMIT`, or by default the last release.

The two versions take turns, since a shared machine's speed drifts, and each time is the median.
One job runs by name: `python -m benchmarks.speed bavaria`.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .measuring import ROOT, command, isolated, show
from .scale import write_city

RELEASE = os.environ.get("MAGG_COMMIT", "68106d1bef72b8d7ecf840f5d67616ebfa4470c4")
TURNS = int(os.environ.get("MAGG_TURNS", "3"))
CITIES = {"city": 887, "large_city": 2805}  # pixels along a side
JOBS = ("bavaria", "lucas_county", *CITIES, "predict_f")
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


def checked_out(folder: Path) -> Path:
    folder.mkdir()
    files = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", folder], input=files.stdout, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder, ROOT / "magg"], check=True)
    return folder


def config_of(job: str, scratch: str) -> Path:
    if job not in CITIES:
        return Path("configs", f"{job}.toml")
    folder = tempfile.mkdtemp(dir=scratch)
    isolated(write_city, CITIES[job], folder)
    return Path(folder, "streets.toml")


def main(jobs: Sequence[str] = JOBS) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        versions = checked_out(Path(scratch, "release")), ROOT
        for job in jobs:
            if job == "predict_f":
                turns = [[predict_f(version) for version in versions]]
            else:
                config = config_of(job, scratch)
                turns = [
                    [run(each, config, Path(tempfile.mkdtemp(dir=scratch))) for each in versions]
                    for _ in range(TURNS)
                ]
            old, new = (
                {key: np.median([turn[key] for turn in own]) for key in own[0]}
                for own in zip(*turns, strict=True)
            )
            ratios = {key: old[key] / new[key] for key in old}
            show({(job, "release"): old, (job, "now"): new, (job, "ratio"): ratios})


if __name__ == "__main__":
    main(sys.argv[1:] or JOBS)
