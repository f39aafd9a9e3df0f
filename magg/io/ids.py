"""Finding the regions' ids in a table that calls them otherwise, or gives them a prefix."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, InputWarning, listed
from ..tabular.columns import column, find_ids, folded, has_column

_PREFIX = re.compile(r"(?<=\W)|(?<=\D)(?=\d)")  # where one may end
_SMALL = re.compile(r"(0|[1-9]\d{0,3})(\.0)?")  # such ids match row numbers and ranks too
_SAMPLED = 200  # ids


def with_ids(
    table: pd.DataFrame, id: str, ids: Any, used: Sequence[str], named: str | None, where: str
) -> pd.DataFrame:
    """The table with the regions' ids in the column `id`, from whichever column holds them."""
    name = named or (id if has_column(table, id) else _holder(table, id, ids, used, where))
    keys, change = _like_ids(column(table, name, where), ids)
    if change or name not in (named, id):
        message = f"The regions' {id!r} is matched to the column {name!r} of {where}{change}."
        warnings.warn(message, InputWarning, stacklevel=3)
    return table.assign(**{column(table, id, where).name if has_column(table, id) else id: keys})


def _holder(table: pd.DataFrame, id: str, ids: Any, used: Sequence[str], where: str) -> str:
    """Find the one column that has the most of the ids, if that cannot be chance."""
    spare = ((name, keys) for name, keys in table.items() if folded(name) not in map(folded, used))
    held = {name: len({*find_ids(_like_ids(keys, ids)[0], ids)} - {-1}) for name, keys in spare}
    best = [n for n in held if held[n] == max(held.values()) > min(len(ids), len(table)) / 2]
    if len(best) != 1 or all(_SMALL.fullmatch(str(one)) for one in ids):
        raise InputError(
            f"{where} has no header with the column {id!r}. Name its column of ids with table_id. "
            f"That may be: {listed(best or table.columns, 20)}."
        )
    return best[0]


def _like_ids(keys: pd.Series, ids: Any) -> tuple[pd.Series, str]:
    """The keys, with or without a prefix if only then they match; and words for that."""
    if (find_ids(keys, ids) >= 0).any():
        return keys, ""
    text = keys.map(str).str.strip()
    if prefix := _prefix(text.unique(), ids):
        return text.str.removeprefix(prefix), f", less its prefix {prefix!r}"
    if prefix := _prefix(ids, text.unique()):
        row = find_ids(text, [str(one).removeprefix(prefix) for one in ids])
        return text.astype(object).mask(row >= 0, np.asarray(ids)[row]), f", after {prefix!r}"
    return keys, ""


def _prefix(longer: Any, shorter: Any) -> str:
    """The prefix without which most of some ids are among others, as 1400000US is in a census."""
    some = [*map(str, longer[:: len(longer) // _SAMPLED + 1])]
    splits = [(one[: at.end()], one[at.end() :]) for one in some for at in _PREFIX.finditer(one)]
    rows = find_ids([rest for _, rest in splits], shorter)
    counts = Counter(prefix for (prefix, _), row in zip(splits, rows, strict=True) if row >= 0)
    return next((p for p, n in counts.most_common(1) if n >= len(some) / 2), "")
