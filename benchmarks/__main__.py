import argparse
import importlib
import os
import warnings

REAL = ("speed", "runs", "rivals", "interpolation", "soybean", "targets", "varying", "precision")
REAL += ("changes", "truths", "priors", "evidence", "compositions", "testbed", "forecast", "peers")
SUITES = (*REAL, "recipe", "resolutions", "scale", "vectors", "costs", "smoothing", "landscapes")
SUITES += ("country", "growth", "downscaling", "instances", "gpu", "export")

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("suites", nargs="*", help=f"any of: {', '.join(SUITES)}. Default: all")
chosen = parser.parse_args().suites or SUITES
if unknown := set(chosen) - set(SUITES):
    parser.error(f"there is no suite {', '.join(unknown)}")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
if "MAGG_DATA" in os.environ:  # commands are run from other folders
    os.environ["MAGG_DATA"] = os.path.abspath(os.environ["MAGG_DATA"])
warnings.simplefilter("ignore")
for name in chosen:
    print(f"\n## {name}\n", flush=True)
    if name in REAL and "MAGG_DATA" not in os.environ:
        print("Skipped: MAGG_DATA does not name the folder of real data.")
    else:
        importlib.import_module(f"benchmarks.{name}").main()
