"""Maps from fits in single precision, beside those in double."""

import numpy as np

import magg
from magg.app.config import read_config
from magg.app.inputs import read_inputs

from .measuring import ROOT, show


def main() -> None:
    rows = {}
    for case in ("bavaria", "dew_point"):
        bags, _, grid, *_ = read_inputs(read_config(ROOT / "configs" / f"{case}.toml"))
        maps = []
        for precision in ("float64", "float32"):
            model = magg.default_model(bags, method="variational")
            magg.fit(
                model, bags, optimizer="natural", steps=200, precision=precision, progress=False
            )
            maps.append(magg.disaggregate(model, bags, grid=grid, draws=50))
        double, single = maps
        rows[case] = {
            f"{name}: rms gap / rms": float(
                np.sqrt(((single[name] - double[name]) ** 2).mean() / (double[name] ** 2).mean())
            )
            for name in ("mean", "sd")
        }
    show(rows)
