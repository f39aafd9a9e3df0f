"""report.html: one file that opens offline."""

from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from ..protocols import Model
from . import pictures
from .explorer import bokeh_scripts, packed
from .frame import Frame
from .labels import number, units
from .layers import panels_of
from .results import Results, wide
from .verdict import Verdict

MOST_BYTES, _LEAST_ROOM = 14_000_000, 200_000  # of the page; and that its map gets in any case
_ROWS = 500
_HEADINGS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "crps": "CRPS",
    "coverage": "inside 95%",
    "log_density": "log density",
    "error_ratio": "MAE / area weights'",
}
_OF_ACCURACY = {
    "units": "cells or zones",
    "bias": "bias",
    "misplaced": "misplaced",
    "error_ratio": "MAE / flat map's",
    "interval_score": "interval score",
}
_SCORES = {
    "truth_misplaced": ("Share of the simulated people put in the wrong cell", "{:.1%}"),
    "truth_coverage": ("Simulated cells inside their 95% interval", "{:.1%}"),
    "fitted_rmse": ("Root mean square error of the fitted regions", ""),
    "fitted_coverage": ("Fitted regions inside their 95% interval", "{:.1%}"),
    "leave_one_out_rmse": ("Root mean square error of a region predicted from the others", ""),
    "leave_one_out_coverage": ("Regions inside the 95% interval that the others give", "{:.1%}"),
    "dic": ("DIC", ""),
    "waic": ("WAIC", ""),
    "largest_r_hat": ("Largest R-hat (above 1.05, the chains disagree)", ""),
    "smallest_ess": ("Smallest effective number of draws", ""),
}


def render(model: Model, results: Results, summary: dict[str, Any], verdict: Verdict) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"number": number, "percent": _percent}
    unit, regions = "point" if results.bags.is_point_data else "region", wide(results.regions)
    panels = panels_of(results, frame) if (frame := Frame.from_results(results)) else []
    named = {target: units(results, target) for target in results.bags.by_target()}
    page = partial(
        environment.from_string(_file("page.html")).render,
        style=_file("page.css"),
        scripts=[*bokeh_scripts(), _file("explorer.js")] if panels else [],
        response=results.bags.response,
        unit=unit,
        units=named,
        fine="zone" if results.maps is None and results.zones is not None else "pixel",
        simulated=results.truth is not None,
        verdict=verdict,
        stills=pictures.stills(panels, frame) if frame else [],
        classes=pictures.classes(results),
        fitted=pictures.fitted(results),
        traces=pictures.traces(model),
        checks={
            name: (check.scores, pictures.validated(check, results))
            for name, check in results.checks.items()
        },
        headings=_HEADINGS,
        accuracy=results.accuracy,
        accuracy_headings=_HEADINGS | _OF_ACCURACY,
        drivers=pictures.drivers(model, results),
        scores=[_score(key, value, unit, named) for key, value in summary["scores"].items()],
        regions=regions.head(_ROWS).reset_index(allow_duplicates=True),
        keys=regions.index.nlevels,
        more=max(len(regions) - _ROWS, 0),
        summary=summary,
    )
    bare = page(data="", notes=[])
    if not frame:
        return bare
    whole = results.grid.whole.size if results.grid else 0
    data, notes = packed(panels, frame, whole, max(MOST_BYTES - len(bare.encode()), _LEAST_ROOM))
    if len(panels) < len(results.bags.by_target_and_time()) and not results.bags.is_point_data:
        notes.append("Only some of the targets and times are shown. The files hold them all.")
    return page(data=data, notes=notes)


def _file(name: str) -> str:
    return files("magg.report").joinpath(name).read_text("utf-8")


def _score(key: str, value: float, unit: str, named: dict[str, str]) -> tuple[str, str]:
    name, _, target = key.partition(":")
    meaning, form = _SCORES.get(name, (name.replace("_", " "), ""))  # or one of a model's own
    meaning = meaning.replace("region", unit).replace("Region", unit.title())
    if name.endswith("rmse"):
        meaning += f", in {named.get(target) or next(iter(named.values()))}"
    return f"{target}{': ' * bool(target)}{meaning}", form.format(value) or number(value)


def _percent(value: float) -> str:
    return f"{value:.0%}" if np.isfinite(value) else ""
