"""Bags in a notebook."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from .data import BagData


def html_of(bags: BagData) -> str:
    rows = {
        (name, column): {
            "pixels": f"{layer.pixels.sum():,.0f}",
            "values": f"{len(pd.unique(values))} classes"
            if column in bags.categorical
            else f"{values.min():.6g} to {values.max():.6g}",
            "active dim": bags.columns.index(column),
        }
        for name, layer in bags.layers.items()
        for column, values in zip(layer.columns, layer.values.T, strict=True)
        if name not in bags.labels
    }
    columns = pd.DataFrame(rows).T.rename_axis(["layer", "column"])
    seen = {name: pd.Series(bags.y[own]).describe() for name, own in bags.by_target().items()}
    responses = (
        pd.DataFrame(seen).T[["count", "min", "50%", "max"]].rename(columns={"count": "observed"})
    )
    title = escape(repr(bags).split(";")[0].replace("(", ": ", 1))
    return (
        f"<p><b>{title}</b></p>{responses.to_html(float_format='{:.6g}'.format)}{columns.to_html()}"
    )
