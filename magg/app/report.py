"""report.html: one file that opens offline."""

from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import numpy as np
import xarray as xr

from ..bags.data import BagData
from . import figures
from .outputs import Results

_ROWS = 500
_SCORES = {
    "truth_misplaced": ("Share of the simulated people put in the wrong cell", "{:.1%}"),
    "truth_coverage": ("Simulated cells inside their 95% interval", "{:.1%}"),
    "fitted_rmse": ("Root mean square error of the fitted regions", ""),
    "fitted_coverage": ("Fitted regions inside their 95% interval", "{:.1%}"),
    "leave_one_out_rmse": ("Root mean square error of a region predicted from the others", ""),
    "dic": ("DIC", ""),
    "waic": ("WAIC", ""),
    "largest_r_hat": ("Largest R-hat (above 1.05, the chains disagree)", ""),
    "smallest_ess": ("Smallest effective number of draws", ""),
}


class Picture(NamedTuple):
    caption: str
    png: str


def render(
    bags: BagData, results: Results, summary: dict[str, Any], truth: xr.DataArray | None
) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["number"] = _number
    template = environment.from_string(files("magg.app").joinpath("report.html").read_text("utf-8"))
    maps, spreads = ([], []) if results.maps is None else _maps(bags, results.maps, truth)
    fitted = figures.observed_against_fitted(results.regions, bags.kind == "count", bags.response)
    return template.render(
        response=bags.response,
        simulated=truth is not None,
        maps=maps,
        spreads=spreads,
        fitted=Picture("Each region, with its 95% interval", fitted),
        scores=[
            (_SCORES[k][0], _SCORES[k][1].format(v) or _number(v))
            for k, v in summary["scores"].items()
        ],
        regions=results.regions.head(_ROWS),
        more=max(len(results.regions) - _ROWS, 0),
        summary=summary,
    )


def _maps(
    bags: BagData, maps: xr.Dataset, truth: xr.DataArray | None
) -> tuple[list[Picture], list[Picture]]:
    assert bags.landscape is not None
    mean, shapes, given = maps["mean"], bags.landscape.regions, bags.y
    amount = bags.kind in ("count", "total")
    label = f"{bags.response} per cell" if amount else bags.response
    if amount:  # spread evenly, so that the two maps share a scale
        cell = abs(mean.rio.transform().determinant)
        given = given * cell / np.array([shape.area for shape in shapes.to_crs(mean.rio.crs)])
    scale = figures.colour_scale(mean.to_numpy(), bags.kind == "count")

    def picture(caption: str, array: xr.DataArray, own: bool = False) -> Picture:
        norm = figures.colour_scale(array.to_numpy(), bags.kind == "count") if own else scale
        return Picture(
            caption, figures.raster_map(array, norm, label, "magma" if own else "viridis", mean)
        )

    first = "The regions" + (", spread evenly" if amount else "")
    main = [Picture(first, figures.region_map(shapes, given, scale, label, mean))]
    main.append(picture("magg's map", mean))
    if truth is not None:
        main.append(picture("The simulated truth", truth))
    return main, [
        picture("Lower limit of the 95% interval", maps["lower"]),
        picture("Upper limit of the 95% interval", maps["upper"]),
        picture("Standard deviation", maps["sd"], own=True),
    ]


def _number(value: float) -> str:
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
