"""Whole jobs beside another commit: `MAGG_COMMIT`, or by default the last release.

The two versions take turns, since a shared machine's speed drifts, and each time is the median.
One job runs by name: `python -m benchmarks.speed bavaria`.
"""

import ast
import json
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from . import interpolation
from .country import SIZES, write_country
from .measuring import ROOT, command, isolated, show
from .scale import write_city

RELEASE = os.environ.get("MAGG_COMMIT", "68106d1bef72b8d7ecf840f5d67616ebfa4470c4")
TURNS = int(os.environ.get("MAGG_TURNS", "3"))
CITIES = {"city": 887, "large_city": 2805}  # pixels along a side
CONFIGS = ("bavaria", "poland", "glasgow_years", "lucas_county")
JOBS = (*CONFIGS, "nyc_poverty", "interpolate", *CITIES, "country", "predict_f")
VALIDATED = ("nyc_poverty",)
PREDICT_F = """
import sys, time, numpy as np, magg
data = sys.argv[1] + "/dew_point/"
options = {"id": "fips", "response": "dew_point", "kind": "mean"}
bags = magg.read_bags(data + "counties.gpkg", data + "elevation_4km.tif", **options)
magg.fit(model := magg.default_model(bags), bags, progress=False)
X = np.resize(bags.overlay.values, (40_000, len(bags.columns)))
started = time.perf_counter()
model.predict_f(X)
print({"seconds": time.perf_counter() - started})
"""
INTERPOLATE = """
import pickle, sys, time, magg
jobs, seconds = pickle.load(open(sys.argv[2], "rb")), {}
for name in "glasgow", *jobs:  # the first call imports and warms
    source, target, extensive, _ = jobs[name]
    role, started = "extensive" if extensive else "intensive", time.perf_counter()
    magg.interpolate(source, target, **{role + "_variables": "y"})
    seconds[name] = time.perf_counter() - started
print(seconds)
"""
SCRIPTS = {"predict_f": PREDICT_F, "interpolate": INTERPOLATE}


def run(version: Path, verb: str, config: Path, out: Path) -> dict[str, float]:
    found = command(verb, config, "--out", out, version=version)
    return found | json.loads((out / "summary.json").read_text())["seconds"]


def script(version: Path, job: str, scratch: str) -> dict[str, float]:
    """Run one of the `SCRIPTS`, whose last line is its times."""
    if job == "interpolate":
        jobs = {name: tuple(one) for name, one in interpolation.jobs()}
        Path(scratch, job).write_bytes(pickle.dumps(jobs))
    line = [sys.executable, "-c", SCRIPTS[job], os.environ["MAGG_DATA"], Path(scratch, job)]
    done = subprocess.run(line, cwd=version, capture_output=True, text=True, check=True)
    return ast.literal_eval(done.stdout.splitlines()[-1])


def checked_out(folder: Path) -> Path:
    folder.mkdir()
    files = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", folder], input=files.stdout, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder, ROOT / "magg"], check=True)
    return folder


def config_of(job: str, scratch: str) -> Path:
    if job not in (*CITIES, "country"):
        return ROOT / "configs" / f"{job}.toml"
    folder = tempfile.mkdtemp(dir=scratch)
    if job == "country":
        isolated(write_country, *SIZES[-1], folder)
        return Path(folder, "country.toml")
    isolated(write_city, CITIES[job], folder)
    return Path(folder, "streets.toml")


def main(jobs: Sequence[str] = JOBS) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        versions = checked_out(Path(scratch, "release")), ROOT
        for job in jobs:
            if job in SCRIPTS:
                turns = [[script(version, job, scratch) for version in versions]]
            else:
                given = "validate" if job in VALIDATED else "run", config_of(job, scratch)
                turns = [
                    [run(each, *given, Path(tempfile.mkdtemp(dir=scratch))) for each in versions]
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
