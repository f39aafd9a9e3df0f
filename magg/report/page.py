"""report.html: one file that opens offline."""

from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from ..protocols import Model
from . import pictures
from .results import Results, wide

_ROWS = 500
_HEADINGS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "crps": "CRPS",
    "coverage": "inside 95%",
    "log_density": "log density",
    "error_ratio": "MAE / area weights'",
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


def render(model: Model, results: Results, summary: dict[str, Any]) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["number"] = _number
    template = environment.from_string(
        files("magg.report").joinpath("page.html").read_text("utf-8")
    )
    unit, regions = "point" if results.bags.reader else "region", wide(results.regions)
    return template.render(
        response=results.bags.response,
        unit=unit,
        fine="zone" if results.maps is None and results.zones is not None else "pixel",
        simulated=results.truth is not None,
        answers=pictures.answers(results),
        fitted=pictures.fitted(results.regions, results.bags),
        traces=pictures.traces(model),
        checks={
            name: (check.scores, pictures.validated(check))
            for name, check in results.checks.items()
        },
        headings=_HEADINGS,
        drivers=pictures.drivers(model, results),
        scores=[_score(key, value, unit) for key, value in summary["scores"].items()],
        regions=regions.head(_ROWS).reset_index(allow_duplicates=True),
        keys=regions.index.nlevels,
        more=max(len(regions) - _ROWS, 0),
        summary=summary,
    )


def _score(key: str, value: float, unit: str) -> tuple[str, str]:
    name, _, target = key.partition(":")
    meaning, form = _SCORES.get(name, (name.replace("_", " "), ""))  # or one of a model's own
    meaning = meaning.replace("region", unit).replace("Region", unit.title())
    return f"{target}{': ' * bool(target)}{meaning}", form.format(value) or _number(value)


def _number(value: float) -> str:
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
