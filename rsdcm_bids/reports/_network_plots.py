"""Plots of a directed network. Every matrix is [target, source]."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path
from numpy.typing import ArrayLike

from rsdcm_bids._errors import InputError
from rsdcm_bids.reports._style import (
    COOL,
    GREY,
    INK,
    MAX_NAMED_REGIONS,
    WARM,
    axes_or_new,
    label_regions,
    labelled,
    network_order,
)

N_STRONGEST = 15
"""As many arrows as can be followed by eye."""
MAX_PRINTED_REGIONS = 12
"""Up to this size, a cell has room for its value."""
SATURATED_SHARE = 0.005
"""In a large matrix this share of cells may exceed the colour scale, lest they pale the rest."""
NEGLIGIBLE = 0.06
"""Share of the colour scale below which a printed value is only clutter."""
VISIBLE = 0.15
"""Share of the colour scale from which a cell looks coloured, and so needs its sign in print."""


def colour_limit(matrix: pd.DataFrame | np.ndarray) -> float:
    """The end of a colour scale that suits the off-diagonal values."""
    values, _ = labelled(matrix)
    np.fill_diagonal(values, np.nan)
    sizes = np.abs(values[np.abs(values) > 0])
    if not sizes.size:
        return 1.0
    return float(np.quantile(sizes, 1 - SATURATED_SHARE, method="higher"))


def plot_connectivity(
    connectivity: pd.DataFrame | np.ndarray,
    *,
    networks: Sequence[str] | None = None,
    marked: np.ndarray | None = None,
    limit: float | None = None,
    label: str | None = "Influence (Hz)",
    ax: Axes | None = None,
) -> Axes:
    """Draw a directed matrix, with sources along the bottom ("from") and targets down the side.

    The diagonal is grey, as decay rates would swamp the scale. Missing values are hatched.

    Parameters
    ----------
    connectivity : DataFrame or array, [target, source]
        A DataFrame's columns name the regions.
    networks : one name for each region, optional
        Regions are then ordered by network.
    marked : boolean array, [target, source], optional
        Cells to outline, such as significant ones.
    limit : float, optional
        The colour scale runs from -limit to limit.
    label : str or None
        The colour bar's label. None leaves the bar out.
    ax : Axes, optional
        Where to draw. It is returned.
    """
    values, names = labelled(connectivity)
    ax = axes_or_new(ax)
    networks = None if networks is None else list(networks)
    limit = limit or colour_limit(values)
    order = network_order(networks, len(names))
    cells = np.ix_(order, order)
    values = values[cells]
    np.fill_diagonal(values, 0)

    image = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="none")
    if np.isnan(values).any():
        ax.patch.set(hatch="////", edgecolor=GREY)
    ax.add_collection(_squares(np.eye(len(names), dtype=bool), facecolor=GREY, linewidth=0))
    if marked is not None:
        _outline(ax, np.asarray(marked, bool)[cells])
    _write_signs(ax, values, limit)

    label_regions(ax.xaxis, names, networks)
    if len(borders := label_regions(ax.yaxis, names, networks)):
        ends = (-0.5, len(names) - 0.5)
        ax.hlines(borders, *ends, color=INK, linewidth=0.4)
        ax.vlines(borders, *ends, color=INK, linewidth=0.4)
    ax.spines[:].set_visible(True)
    ax.set_xlabel("from", fontweight="bold")
    ax.set_ylabel("to", fontweight="bold")
    if label is not None:
        clipped = (np.abs(values) > limit).any()
        bar = ax.figure.colorbar(
            image, cax=ax.inset_axes((1.03, 0.2, 0.035, 0.6)), extend="both" if clipped else None
        )
        bar.set_label(label, parse_math=False)
    return ax


def _squares(cells: np.ndarray, side: float = 1.0, **style: Any) -> PolyCollection:
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * side / 2
    return PolyCollection(list(np.argwhere(cells.T)[:, None] + corners), **style)


def _outline(ax: Axes, marked: np.ndarray) -> None:
    if len(marked) <= MAX_NAMED_REGIONS:
        # White inside black shows on pale and dark cells alike.
        width = 1.8 if len(marked) <= MAX_PRINTED_REGIONS else 0.9
        for side, colour in ((0.84, "white"), (1.0, "black")):
            ax.add_collection(_squares(marked, side, facecolor="none", edgecolor=colour, lw=width))
    else:
        # A cell is now thinner than its outline, so a ring goes round it.
        ax.plot(*np.nonzero(marked.T), "o", ms=5, mfc="none", mec="black", mew=0.6)


def _write_signs(ax: Axes, values: np.ndarray, limit: float) -> None:
    """Red and blue print as the same grey, so write the value, or at least its minus sign."""
    dark = np.abs(values) > 0.6 * limit
    if len(values) <= MAX_PRINTED_REGIONS:
        digits = max(0, 1 - int(np.floor(np.log10(limit))))
        for row, column in np.argwhere(np.abs(values) >= NEGLIGIBLE * limit):
            text = f"{values[row, column]:.{digits}f}".replace("-", "−").replace("−0.", "−.")
            colour = "white" if dark[row, column] else INK
            text = text.removeprefix("0")
            ax.text(column, row, text, ha="center", va="center", size=8, color=colour)
    elif len(values) <= MAX_NAMED_REGIONS:
        negative = values < -VISIBLE * limit
        for cells, colour in ((negative & dark, "white"), (negative & ~dark, INK)):
            ax.plot(*np.nonzero(cells.T), "_", color=colour, markersize=3, markeredgewidth=0.6)


def strongest_edges(values: np.ndarray, n_edges: int = N_STRONGEST) -> list[tuple[int, int]]:
    """(target, source) of the largest off-diagonal entries that are neither zero nor missing."""
    sizes = np.nan_to_num(np.abs(values))
    np.fill_diagonal(sizes, 0)
    ranked = np.argsort(-sizes, axis=None, kind="stable")[:n_edges]
    return [divmod(int(cell), len(sizes)) for cell in ranked if sizes.flat[cell] > 0]


def plot_brain_edges(
    connectivity: pd.DataFrame | np.ndarray,
    centroids: ArrayLike,
    *,
    n_edges: int = N_STRONGEST,
    ax: Axes | None = None,
) -> Axes:
    """Draw the strongest edges as arrows from source to target, on nilearn's glass brain.

    Parameters
    ----------
    connectivity : DataFrame or array, [target, source]
    centroids : array, [region, 3]
        MNI coordinates in mm.
    n_edges : int
        How many edges to draw. Width follows strength, and negative edges are dashed.
    ax : Axes, optional
        The space that a side view and a top view share. It is returned.
    """
    values, _ = labelled(connectivity)
    places = np.asarray(centroids, float)
    if places.shape != (len(values), 3):
        raise InputError(f"centroids must have shape ({len(values)}, 3), not {places.shape}.")
    ax = axes_or_new(ax)
    ax.set_axis_off()
    edges = strongest_edges(values, n_edges)
    for direction, plane, box, sides in (
        ("x", [1, 2], (0, 0.08, 0.56, 0.92), "PA"),
        ("z", [0, 1], (0.58, 0.08, 0.42, 0.92), "LR"),
    ):
        view = ax.inset_axes(box)
        view.set_in_layout(False)
        paths, widths, bounds = _glass_brain(direction)
        view.add_collection(PathCollection(paths, fc="none", ec=GREY, lw=widths), autolim=False)
        view.axis(bounds)
        view.set_aspect("equal")
        view.set_axis_off()
        for position, side in zip((0.06, 0.94), sides, strict=True):
            view.text(position, 0.93, side, ha="center", transform=view.transAxes)
        points = places[:, plane]
        view.plot(*points.T, "o", color=GREY, markersize=2.5)
        view.plot(*points[np.unique(np.array(edges, int))].T, "o", color=INK, markersize=4)
        for target, source in reversed(edges):
            strength = values[target, source] / abs(values[edges[0]])
            _draw_arrow(view, points[source], points[target], strength)
    ax.legend(
        [Line2D([], [], color=WARM), Line2D([], [], color=COOL, linestyle="--")],
        ["positive", "negative"],
        loc="lower center",
        ncols=2,
        borderaxespad=0,
    )
    return ax


@cache
def _glass_brain(
    direction: str,
) -> tuple[list[Path], list[float], tuple[float, float, float, float]]:
    """nilearn's outlines in mm, their widths and their bounds. It is slow to build them."""
    from nilearn.plotting.glass_brain import plot_brain_schematics

    ax = Figure().add_subplot()
    bounds = plot_brain_schematics(ax, direction)
    paths = [(p.get_transform() - ax.transData).transform_path(p.get_path()) for p in ax.patches]
    return paths, [0.7 * patch.get_linewidth() for patch in ax.patches], bounds


def _draw_arrow(ax: Axes, start: np.ndarray, end: np.ndarray, strength: float) -> None:
    # Curved, so that the two directions of a pair do not cover each other.
    ax.add_artist(
        FancyArrowPatch(
            tuple(start),
            tuple(end),
            arrowstyle="-|>",
            connectionstyle="arc3,rad=0.2",
            mutation_scale=11,
            color=WARM if strength > 0 else COOL,
            linestyle="-" if strength > 0 else (0, (2.5, 1.5)),
            linewidth=0.4 + 1.8 * abs(strength),
            zorder=3,
        )
    )


def plot_flow(
    connectivity: pd.DataFrame | np.ndarray,
    *,
    networks: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each region's net inflow (its row's sum) and net outflow (its column's sum).

    Sums keep their signs and leave out the diagonal. Parameters are as in `plot_connectivity`.
    """
    values, names = labelled(connectivity)
    ax = axes_or_new(ax)
    networks = None if networks is None else list(networks)
    order = network_order(networks, len(names))
    np.fill_diagonal(values, np.nan)
    frame = pd.DataFrame(values)
    inflow, outflow = (frame.sum(axis=axis, min_count=1).to_numpy()[order] for axis in (1, 0))
    places = np.arange(len(names))
    size = 6 if len(names) <= MAX_NAMED_REGIONS else 3
    ax.axhline(0, color=INK, linewidth=0.6)
    ax.vlines(places, inflow, outflow, color=GREY, linewidth=size / 5)
    ax.plot(places, inflow, "o", color=COOL, mfc="white", markersize=size, label="inflow")
    ax.plot(places, outflow, "^", color=WARM, markersize=size, label="outflow")
    for border in label_regions(ax.xaxis, names, networks):
        ax.axvline(border, color=INK, linewidth=0.4, linestyle=":")
    ax.set(xlim=(-1, len(names)), ylabel="Net influence (Hz)")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    return ax
