"""How bags are shown: on one line, and as tables in a notebook."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

from ..tabular.rows import Array
from .layer import Layer


def title(count: int, kinds: Mapping[str, str]) -> str:
    """Name so many bags by their responses' kinds.

    >>> title(3, {"people": "count"})
    "3 bags, count 'people'"
    """
    return f"{count} bags, " + ", ".join(f"{kind} {name!r}" for name, kind in kinds.items())


def sizes(layers: Mapping[str, Layer]) -> str:
    return ", ".join(f"{name}: {layer.pixels.sum():,.0f} pixels" for name, layer in layers.items())


def as_html(
    heading: str,
    responses: Mapping[str, Array],
    layers: Mapping[str, Layer],
    categorical: Sequence[str],
) -> str:
    """Show each response's range, and each column's range and place among the `active_dims`."""
    rows: dict[tuple[str, str], dict[str, object]] = {}
    for name, layer in layers.items():
        for column, values in zip(layer.columns, layer.values.T, strict=True):
            span = f"{values.min():.6g} to {values.max():.6g}"
            rows[name, column] = {
                "pixels": f"{layer.pixels.sum():,.0f}",
                "values": f"{len(pd.unique(values))} classes" if column in categorical else span,
                "active dim": len(rows),
            }
    columns = pd.DataFrame(rows).T.rename_axis(["layer", "column"]).to_html()
    table = pd.DataFrame({name: pd.Series(y).describe() for name, y in responses.items()}).T
    table = table[["count", "min", "50%", "max"]].rename(columns={"count": "observed"})
    observed = table.to_html(float_format="{:.6g}".format)
    return f"<p><b>BagData: {escape(heading)}</b></p>{observed}{columns}"
