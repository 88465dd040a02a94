"""Plots made ready for a page."""

import base64
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rsdcm_bids.derivatives._fit_record import Regions
from rsdcm_bids.reports._network_plots import (
    MAX_PRINTED_REGIONS,
    plot_brain_edges,
    plot_connectivity,
)
from rsdcm_bids.reports._style import PAGE_WIDTH, network_order, page_figure, svg_uri

HALF, THIRD = PAGE_WIDTH / 2, PAGE_WIDTH / 3


@dataclass(frozen=True)
class Picture:
    source: str
    share: float
    """Of the page's width."""
    hover: dict[str, Any] | None = None
    """What page.js needs to name the cell under the pointer."""


def draw(
    plot: Callable[..., Axes], *data: Any, size: tuple[float, float], **options: Any
) -> Picture:
    """One plot, `size` inches wide and high."""
    with page_figure(*size) as figure:
        plot(*data, ax=figure.add_subplot(), **options)
        return Picture(svg_uri(figure), size[0] / PAGE_WIDTH)


def draw_brain(matrix: pd.DataFrame, regions: Regions) -> Picture | None:
    """The strongest edges, if there are any and the regions have places."""
    off_diagonal = matrix.to_numpy()[~np.eye(len(matrix), dtype=bool)]
    if None in regions.centroids or not np.nan_to_num(off_diagonal).any():
        return None
    return draw(plot_brain_edges, matrix, regions.centroids, size=(PAGE_WIDTH, 4.6))


def draw_matrix(
    layers: dict[str, pd.DataFrame],
    networks: list[str] | None,
    shown: pd.DataFrame | None = None,
    **options: Any,
) -> Picture:
    """A picture of the first named matrix, or of `shown`, with the values of all on hover."""
    label, matrix = next(iter(layers.items()))
    # Labels go outside the square of cells, and the picture is then cropped to hold them.
    side, widest = (2.9, 0.5) if len(matrix) <= MAX_PRINTED_REGIONS else (7.2, 1.0)
    with page_figure(side, side) as figure:
        figure.set_layout_engine(None)
        ax = figure.add_axes((0, 0, 1, 1))
        plot_connectivity(
            matrix if shown is None else shown, networks=networks, label=label, ax=ax, **options
        )
        crop = figure.get_tightbbox().padded(0.1)
        source = svg_uri(figure, crop)
    order = network_order(networks, len(matrix))
    hover = {
        "box": np.divide([-crop.x0, crop.y1 - side, side, side], np.tile(crop.size, 2)).tolist(),
        "names": list(matrix.columns[order]),
        "layers": [
            [name, _pack(layer.to_numpy()[np.ix_(order, order)])] for name, layer in layers.items()
        ],
    }
    return Picture(source, min(crop.width / PAGE_WIDTH, widest), hover)


def _pack(values: np.ndarray) -> str:
    text = " ".join([f"{value:z.3g}" for value in values.ravel().tolist()]).replace("nan", "n/a")
    return base64.b64encode(zlib.compress(text.encode(), level=3)).decode()
