"""Everything that a config asks of a fitted model."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..bags.labels import TARGET
from ..bags.tables import column, find_ids
from ..bags.varying import varying_columns
from ..errors import InputWarning
from ..maps import coefficient_maps, disaggregate, estimate_zones, predict_pixels
from ..names import distinct_names
from .config import Config
from .inputs import Inputs
from .outputs import Results, wide


def predict(model: Any, config: Config, inputs: Inputs) -> Results:
    bags, wanted, seen = inputs.bags, config.output, config.observations[0]
    drawing: Any = {"draws": wanted.draws, "seed": config.training.seed}
    options = {"conserve": wanted.conserve, **drawing}
    regions, found = model.predict_bags(bags), {}
    if inputs.zones is not None:
        found["zones"] = estimate_zones(
            model, bags, inputs.zones, threshold=wanted.threshold, **options
        )
    if inputs.grid is not None:
        found["maps"] = disaggregate(model, bags, grid=inputs.grid, **options)
        regions["mapped"] = found["maps"]["region_value"].to_numpy()
    if inputs.points is not None and inputs.table is not None:
        table = wide(model.predict_bags(inputs.points).drop(columns="observed"))
        found["points"] = _beside(inputs.table, table.set_axis(inputs.table.index))
    if config.form == "tables":
        found["pixels"] = _pixels(model, inputs, str(seen.id), options)
    if names := [c for own in varying_columns(bags, config.model.varying).values() for c in own]:
        found["coefficients"] = coefficient_maps(
            model, bags, [*dict.fromkeys(names)], grid=inputs.grid or inputs.slopes, **drawing
        )
    keys = [seen.id or "row", *[seen.time] * bool(bags.time)]
    keys = distinct_names(keys, [*wide(regions), TARGET])
    return Results(regions.rename_axis([*keys, *regions.index.names[len(keys) :]]), **found)


def _pixels(model: Any, inputs: Inputs, id: str, options: Any) -> pd.DataFrame | None:
    bags, table = inputs.bags, inputs.table
    if table is None:
        message = (
            "The pixels come in several tables, which are not matched: no pixels.csv is written."
        )
        warnings.warn(message, InputWarning, stacklevel=1)
        return None
    found = predict_pixels(model, bags, **options)
    if bags.labels:
        return found.reset_index(allow_duplicates=True)
    bag = find_ids(column(table, id, "the pixels"), bags.ids)
    rows = table.index[np.argsort(bag, kind="stable")[np.sum(bag < 0) :]]
    return _beside(table, found.iloc[:, len(bags.columns) :].set_axis(rows))


def _beside(given: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
    names = distinct_names(given.columns, found.columns)
    return pd.concat([given.set_axis(names, axis="columns"), found], axis=1)
