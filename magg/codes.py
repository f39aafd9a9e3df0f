"""The number that stands for a class or a target in a column of inputs."""

import re
import zlib
from typing import Any


def plain(item: Any) -> str:
    """A label as text, without what spreadsheets add to whole numbers.

    >>> plain("007"), plain(7.0), plain(" a ")
    ('7', '7', 'a')
    """
    text = str(item).strip()
    whole = re.fullmatch(r"0*(\d+)(\.0*)?", text)
    return whole[1] if whole else text


def code_of(label: Any) -> float:
    """Whole numbers stay; a text gets a code that is the same in every table and process."""
    text = plain(label)
    return float(text) if text.isdecimal() else float(-1 - zlib.crc32(text.encode()))
