"""Settings that cannot go together."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..errors import listed
from ..io.tables import is_table

if TYPE_CHECKING:
    from .config import Config, Section

_FOR_POINTS = ("features", "categorical", "group", "places", "derived")


def rules(config: Config) -> dict[str, Any]:
    """Each fault with its remedy, and whether the config has it."""
    return _of_inputs(config) | _of_model(config)


def _set(sections: list[Any], *keys: str) -> str:
    given: list[Section] = sections
    return listed(key for key in keys if any(getattr(section, key) for section in given))


def _of_inputs(config: Config) -> dict[str, Any]:
    form, seen, output = config.form, config.observations, config.output
    keys = {
        "rasters": [
            _set(seen, *_FOR_POINTS),
            _set([output], "points", "given"),
            _set(config.covariates, "columns", "spatial", "crs"),
        ],
        "tables": [
            _set(seen, "table", "crs", *_FOR_POINTS),
            _set([output], "grid", "resolution", "zones", "points", "given"),
        ],
        "points": [_set(seen, "table", "weights"), _set([output], "zones", "conserve")],
    }
    what = {"rasters": "rasters", "tables": "pixel tables", "points": "points with no rasters"}
    strays = listed(filter(None, keys[form]))
    return {
        f"{strays} cannot be used with {what[form]}. Remove it": strays,
        "covariates is missing. Add [[covariates]] or, for points, name x and y": form == "points"
        and not seen[0].x
        and not seen[0].features,
        "observations.id is missing. Add it": any(
            not s.id and not s.x and form != "points" for s in seen
        ),
        "x and y go together. Name both": any(bool(s.x) != bool(s.y) for s in seen),
        "points among rasters need a crs. Add it": form == "rasters"
        and any(s.x and not s.crs and is_table(s.path) for s in seen),
        "several [[observations]] need rasters. Put the targets in one table": len(seen) > 1
        and form != "rasters",
        "all [[observations]] need the same time column": len({s.time for s in seen}) > 1,
        "each pixel table needs its columns. Name them": form == "tables"
        and not all(c.columns for c in config.covariates),
        "with points and no rasters, grid and resolution are for the maps of varying coefficients. "
        "Add [[covariates]] for a map of the response": form == "points"
        and (output.grid or output.resolution)
        and not any(config.model.varying.values()),
        "threshold is for zones. Give zones, or remove it": output.threshold is not None
        and not output.zones,
        "given names responses in the points file. Give points, and some of the responses": (
            output.given and not (output.points and set(output.given) <= set(seen[0].response))
        ),
    }


def _of_model(config: Config) -> dict[str, Any]:
    model, kinds = config.model, {kind for seen in config.observations for kind in seen.kind}
    others, whole = kinds - {"mean", "total"}, model.method not in ("auto", "variational")
    stepped = listed(config.training.stepped)
    suited = {"poisson": {"count"}, "binomial": {"proportion"}}.get(model.likelihood, kinds)
    return {
        'order is for kernel = "layers". Set that, or remove it': model.order > 1
        and model.kernel != "layers",
        "varying is for the default kernel. Remove one of them": any(model.varying.values())
        and model.kernel != "default",
        'kernel = "multi-target" needs several responses': model.kernel == "multi-target"
        and sum(len(seen.response) for seen in config.observations) < 2,
        f"the {model.method} method is for means and totals, not a {listed(others)}. Use "
        '"variational"': model.method in ("exact", "local") and others,
        'the local method makes no maps from rasters. Use "auto"': model.method == "local"
        and config.form == "rasters",
        f'max-and-smooth is for counts, not a {listed(kinds - {"count"})}. Use "auto"': (
            model.method == "max-and-smooth" and kinds != {"count"}
        ),
        f'{model.method} takes no {stepped}. Remove it, or use "variational"': whole and stepped,
        f"a {model.likelihood} likelihood cannot describe a {listed(kinds - suited)}. Remove it": (
            kinds != suited
        ),
    }
