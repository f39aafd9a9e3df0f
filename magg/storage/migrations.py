"""From the documents of earlier formats to today's. A field that was only added needs no step."""

from typing import Any


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    """The same document, changed in place."""
    if document["format"] < 3:
        _residual_for_scatter(document["content"])
    return document


def _residual_for_scatter(content: Any) -> None:
    """Format 2's default model had a prior on the scatter of cells, where it now has a residual.

    That has no law yet, so each map samples one from the regions that it is given.
    """
    state = content.get("state", {}) if isinstance(content, dict) else {}
    if {"scatter", "likelihood", "layout"} <= set(state):
        state["residual"] = state.pop("scatter") and {"dict": []}
