"""Name points without the names overlapping."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from .._model.types import Floats
from ._style import GREY

_LINE = 0.06  # of the axes' height: room for a line of small text
_COLUMN = 0.2  # of the axes' width: room for the names


def label_points(
    ax: Axes, x: Floats, y: Floats, names: np.ndarray, side: Literal["left", "right"] = "right"
) -> None:
    """List names in a column at one side, from the highest point down, each with a line to it."""
    if not len(names):
        return
    left, right = ax.get_xlim()
    room, on_right = (right - left) * _COLUMN / (1 - _COLUMN), side == "right"
    ax.set_xlim((left, right + room) if on_right else (left - room, right))
    spacing = min(_LINE, 0.92 / len(names))
    for line, k in enumerate(np.argsort(-y)):
        ax.annotate(
            str(names[k]),
            (x[k], y[k]),
            (1 - _COLUMN if on_right else _COLUMN, 0.96 - line * spacing),
            textcoords="axes fraction",
            fontsize="x-small",
            ha="left" if on_right else "right",
            va="center",
            parse_math=False,
            arrowprops={
                "arrowstyle": "-",
                "color": GREY,
                "linewidth": 0.5,
                "relpos": (0 if on_right else 1, 0.5),
                "shrinkB": 1,
            },
        )
