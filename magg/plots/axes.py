"""What all the plots share: axes, colours and the form of numbers and names."""

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

PLAIN = FuncFormatter(lambda value, _: f"{value:,.10g}")
DARK, LIGHT = "#08519c", "#9ecae1"


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # it picks a backend, which a report does not need

        return pyplot.subplots(figsize=(5.2, 4.4), layout="constrained")[1]
    return ax


def text(label: object) -> str:
    """A user's name, never read as mathematics."""
    return str(label).replace("$", r"\$")
