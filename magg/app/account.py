"""What was found in the inputs, in a line for each thing."""

import numpy as np

from ..bags.data import BagData
from ..bags.labels import time_text
from ..errors import listed
from .inputs import Inputs


def describe(inputs: Inputs) -> list[str]:
    bags = inputs.bags
    lines = [_responses(own) for own in bags.each_target()]
    if bags.time:
        times = np.unique(bags.index.get_level_values("time"))
        ends = " to ".join(dict.fromkeys(map(time_text, times[[0, -1]])))
        lines.append(f"{_times(len(times))}: {ends}")
    lines += [_layer(bags, name) for name in bags.layers if name not in bags.labels]
    if inputs.grid:
        (height, width), size = inputs.grid.shape, abs(inputs.grid.transform.a)
        lines.append(f"map: {width:,} x {height:,} cells of {size:.6g}, in {inputs.grid.crs.name}")
    if inputs.zones is not None:
        lines.append(f"zones: {len(inputs.zones):,}")
    if inputs.points is not None and inputs.table is not None:
        lines.append(f"new points: {len(inputs.table):,}")
    return lines


def _responses(bags: BagData) -> str:
    y, what = bags.y[~np.isnan(bags.y)], "points" if bags.reader else "regions"
    count = f"{len(bags):,} {what}"
    if bags.time and not bags.reader:
        count = f"{len(set(bags.ids)):,} regions at {_times(len(bags.slices()))}"
    line = f"{count}, {len(y):,} with a {bags.kind} of {bags.response}"
    total = f", {y.sum():,.10g} in all" if bags.kind in ("count", "total") else ""
    return f"{line}: {y.min():,.7g} to {y.max():,.7g}{total}" if len(y) else line


def _times(count: int) -> str:
    return f"{count:,} time{'s' * (count > 1)}"


def _layer(bags: BagData, name: str) -> str:
    layer = bags.layers[name]
    ranges = [
        f"{len(np.unique(values))} classes"
        if label in bags.categorical
        else f"{label} {values.min():.7g} to {values.max():.7g}"
        for label, values in zip(layer.columns, layer.values.T, strict=True)
    ]
    size = "" if bags.reader else f"{layer.pixels.sum():,.0f} pixels; "
    covered = [g.coverage[name].min() for g in bags.landscapes if name in g.coverage]  # type: ignore[index, operator]
    share = f"; covers {min(covered):.1%} or more of every region" if covered else ""
    return f"{name}: {size}{listed(ranges, 30)}{share}"
