"""The multiresolution paper's two experiments, on the pixels and county means that it published."""

from time import perf_counter

import numpy as np
import pandas as pd

import magg

from .measuring import show
from .scoring import data

SPACE = ["longitude", "latitude"]


def held_out(train: magg.BagData, test: magg.BagData, paper: bool) -> dict[str, float]:
    started = perf_counter()
    model = magg.default_model(train, kernel=magg.layer_kernel(train) if paper else None)
    magg.fit(model, train, progress=False)
    seconds, errors = perf_counter() - started, model.predict_bags(test)["mean"] - test.y
    return {"rmse": float(np.sqrt(np.mean(errors**2))), "seconds a fit": seconds}


def semi_synthetic(paper: bool) -> dict[str, float]:
    responses = pd.read_csv(data("us_soybean", "semi_synthetic.csv"))
    pixels = pd.read_csv(data("us_soybean", "pixels_2015.csv"))
    columns = {"space": SPACE} | {name: [f"{name}_04-07"] for name in ("EVI", "pr", "tmmx")}
    layers, fold = dict.fromkeys(columns, pixels), responses["fold"].to_numpy()
    bags = magg.BagData.from_tables(
        responses, layers, id="key", response="y", columns=columns, spatial=SPACE
    )
    return (
        pd.DataFrame([held_out(bags[fold != k], bags[fold == k], paper) for k in range(5)])
        .mean()
        .to_dict()
    )


def real_yields(paper: bool) -> dict[str, float]:
    """Each covariate's 13 dates are one vector term, and each county is one pixel."""
    table = pd.read_csv(data("us_soybean", "county_means.csv"))
    table = table.assign(row=range(len(table)), y=np.log(table["yield_bu_acre"]))
    columns = {"space": SPACE} | {
        name: list(table.filter(like=f"{name}_")) for name in ("EVI", "pr", "tmmx")
    }
    layers, year = dict.fromkeys(columns, table), table["year"].to_numpy()
    bags = magg.BagData.from_tables(
        table, layers, id="row", response="y", columns=columns, spatial=SPACE
    )
    return held_out(bags[year == 2015], bags[year == 2017], paper)


def main() -> None:
    show(
        {
            (task.__name__, "the paper's kernel" if paper else "default"): task(paper)
            for task in (semi_synthetic, real_yields)
            for paper in (True, False)
        }
    )
