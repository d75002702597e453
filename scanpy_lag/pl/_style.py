"""What the plots share: scanpy's conventions for axes and showing, and the look of points."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scanpy as sc
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from .._messages import RefusalError
from .._model.types import Floats

T = TypeVar("T")

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#8C8C8C"


def panels(ax: Axes | Sequence[Axes] | None, n: int, ncols: int | None = None) -> list[Axes]:
    """Use the user's axes, or make `n` of scanpy's figure size, in rows of at most `ncols`."""
    ncols = n if ncols is None else min(n, ncols)
    nrows = math.ceil(n / ncols)
    if ax is None:
        width, height = plt.rcParams["figure.figsize"]
        figure = plt.figure(figsize=(ncols * width, nrows * height), layout="constrained")
        return [figure.add_subplot(nrows, ncols, k + 1) for k in range(n)]
    if isinstance(ax, Axes) and n > 1 and (spec := ax.get_subplotspec()) is not None:
        ax.set_axis_off()
        grid = spec.subgridspec(nrows, ncols, wspace=0.3, hspace=0.5)
        return [ax.figure.add_subplot(grid[k]) for k in range(n)]
    axes = [ax] if isinstance(ax, Axes) else list(np.ravel(np.array(ax, dtype=object)))
    if len(axes) != n:
        msg = f"This plot has {n} panel(s), and ax holds {len(axes)}. Pass as many, or omit ax."
        raise RefusalError(msg)
    return axes


def points(ax: Axes, x: Floats, y: Floats, color: str, label: str, *, among: int) -> None:
    """Draw points that get smaller and fainter the more there are, as a bitmap in vector output."""
    crowding = max(among, 1) ** 0.5
    size, alpha = np.clip(400 / crowding, 1.5, 24), np.clip(50 / crowding, 0.2, 0.9)
    ax.scatter(x, y, s=size, alpha=alpha, color=color, linewidths=0, label=label, rasterized=True)


def legend(ax: Axes, loc: str) -> None:
    """Add a legend whose markers are legible however small the points are."""
    box = ax.legend(loc=loc, fontsize="small", frameon=False, handletextpad=0.3)  # type: ignore[call-overload]
    for text in box.get_texts():
        text.set_parse_math(False)
    for handle in box.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set(sizes=[24], alpha=1)


def with_plain_text(draw: Callable[[], T]) -> T:
    """Call one of scanpy's plots so that dollar signs in names are not read as mathematics."""
    # Unlike `rc_context`, this leaves alone any other setting that the plot changes.
    before, plt.rcParams["text.parse_math"] = plt.rcParams["text.parse_math"], False
    try:
        plot: Any = draw()
    finally:
        plt.rcParams["text.parse_math"] = before
    if hasattr(plot, "make_figure"):  # with return_fig=True, it is drawn later
        plot.make_figure = partial(with_plain_text, plot.make_figure)
    return plot


def finish(result: T, show: bool | None) -> T | None:
    """Show the figure, or return its axes, as scanpy does."""
    if sc.settings.autoshow if show is None else show:
        plt.show()
        return None
    return result
