"""A long table of a composition, with a row for each region and part, as a wide one."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..bags.parts import TOTAL
from ..bags.schema import Response, counts_of
from ..errors import InputError, InputWarning, listed, refuse
from ..kinds import KINDS
from ..tabular.columns import column, numbers, plain, with_one_spelling
from .footnotes import is_blank
from .paths import label
from .spreadsheets import TableOptions
from .tables import read_table


def wide_table(
    source: Any,
    id: str | None,
    part: str,
    responses: tuple[Response, ...],
    time: str | None,
    options: TableOptions,
) -> tuple[pd.DataFrame, list[str], str | None]:
    """Return a table with a column for each part that the column `part` names.

    With it come the parts' names, and the column of their whole: the trials, or a part "total".
    """
    count, where = responses[0], label(source, "the table")
    if source is None or id is None or len(responses) > 1 or not KINDS[count.kind].composed:
        raise InputError(
            'part is for a long table of kind = "composition". Give the table, its id, and as the '
            "response its one column of counts."
        )
    id = options.table_id or id
    roles: dict[str, Any] = {"counts": counts_of(responses), "responses": responses, "time": time}
    table = read_table(source, id, count.columns, (), options, labels=[part], **roles)
    keys = pd.DataFrame({name: column(table, name, where) for name in filter(None, [id, time])})
    fault = f"In {where}, rows have no {part!r} in"
    refuse(keys[id], column(table, part, where).map(is_blank).to_numpy(), fault, "Name each part.")
    labels = column(with_one_spelling(table, part, ()), part, where).map(plain)
    region, (place, names) = (
        keys.groupby([*keys], sort=False, dropna=False).ngroup(),
        labels.factorize(),
    )
    repeats = pd.MultiIndex.from_arrays([region, place]).duplicated()
    remedy = "Keep one row each, or name the time column."
    refuse(keys[id], repeats, f"In {where}, a {part!r} repeats in", remedy)
    if clash := {*names} & {id, time, count.trials}:
        raise InputError(f"In {where}, the part {listed(clash)} has a column's name. Rename it.")

    first = ~region.duplicated().to_numpy()
    columns = {name: cells[first].to_numpy() for name, cells in keys.items()}
    if count.trials:
        columns[count.trials] = numbers(table, count.trials, where)[first]
    values = np.zeros((first.sum(), len(names)))
    values[region, place] = numbers(table, count.name, where)
    columns |= dict(zip(names, values.T, strict=True))
    if (ranges := count.ranges_in(table)) is not None:
        ends = np.full((len(names), 2, first.sum()), np.nan)
        ends[place, :, region] = ranges
        for name, both in zip(names, ends, strict=True):
            columns |= dict(zip(count._replace(name=name).range_columns, both, strict=True))
    if absent := values.size - len(table):
        message = f"In {where}, {absent:,} parts of regions have no row, and are taken to be 0."
        warnings.warn(message, InputWarning, stacklevel=3)
    total = next((name for name in names if name.casefold() == TOTAL), None)
    return pd.DataFrame(columns), [name for name in names if name != total], count.trials or total
