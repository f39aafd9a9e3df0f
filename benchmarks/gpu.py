"""All that needs a GPU: its tests, and then steps, a fit and a map beside the CPU's."""

import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import tensorflow as tf

import magg
from magg.app.config import read_config
from magg.app.inputs import read_inputs
from magg.backend.devices import missing_gpu

from . import costs
from .measuring import ROOT, show
from .scale import write_city


def maps(devices: list[str]) -> dict[str, dict[str, float]]:
    """A fit and a map of 786,769 pixels on each device. `gap` is from the first one's map."""
    with tempfile.TemporaryDirectory() as folder:
        write_city(887, folder)
        bags = read_inputs(read_config(Path(folder, "city.toml"))).bags
    rows, means, first = {}, [], None
    for device in devices:
        with tf.device(device):
            history = magg.fit(model := magg.default_model(bags), bags, progress=False)
            first, started = first or model, perf_counter()
            means.append(magg.disaggregate(first, bags)["mean"].to_numpy())
        rows[device] = {"fit, s": history.seconds, "map, s": perf_counter() - started}
        rows[device]["gap"] = float(np.nanmax(np.abs(means[-1] / means[0] - 1)))
    return rows


def main() -> None:
    if gpus := tf.config.get_visible_devices("GPU"):
        # The tests go first, since this process keeps the card's memory once it has used it.
        subprocess.run([sys.executable, "-m", "pytest", "-q", "-m", "gpu"], cwd=ROOT, check=True)
        print(*map(tf.config.experimental.get_device_details, gpus))
    else:
        print("There is no GPU, so its tests are not run, and only the CPU is timed.")
        print(missing_gpu())
    print(f"TensorFlow {tf.__version__}")
    costs.main()
    show(maps(["CPU", *["GPU"] * bool(gpus)]))
