"""What all figures share. No global Matplotlib setting is touched."""

import re

import matplotlib
from matplotlib.axes import Axes

# Told apart by the colour-blind and, by their lightness, in grey.
DARK = "#08306b"
BAND = "#4292c6"
ACCENT = "#d55e00"
COLOUR_MAP = "cividis"


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: str) -> str:
    """A user's text, escaped so that Matplotlib draws it as it is written."""
    if matplotlib.rcParams["text.usetex"]:
        return re.sub(r"[\\^~#$%&_{}]", lambda found: rf"\symbol{{{ord(found[0])}}}", text)
    return text.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else text


def legend_above(ax: Axes) -> None:
    """Outside the frame, where it cannot hide a curve."""
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=4 if inches > 5 else 2,
        frameon=False,
        borderaxespad=0.1,
        fontsize="small",
    )
