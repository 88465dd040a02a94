"""Carpets: every parcel's series as a row of grey, in which what hits all at once is a stripe."""

import io
from collections.abc import Sequence

import numpy as np
from PIL import Image

MAX_ROWS, MAX_COLUMNS = 170, 900
"""A page shows no more. Parcels beyond these are skipped evenly, and volumes averaged."""
SATURATION = 2.5
"""Standard deviations from the mean at which the grey ends."""
N_GREYS = 15
"""More could not be told apart, and would only make the page larger."""


def carpet(series: np.ndarray, keep: np.ndarray, networks: Sequence[str] | None) -> np.ndarray:
    """Greys [row, column] from 0 to 255, of `series` [time, parcel] in the order of `networks`.

    Each parcel is standardised over the volumes in `keep`. Missing volumes are mid-grey.
    """
    if networks is not None:
        series = series[:, np.argsort(networks, kind="stable")]
    series = series[:, np.isfinite(series[keep]).all(axis=0)]
    series = series[:, :: max(-(-series.shape[1] // MAX_ROWS), 1)]
    spread = series[keep].std(axis=0)
    scores = np.nan_to_num((series - series[keep].mean(axis=0)) / np.where(spread, spread, 1))
    shares = (np.clip(scores, -SATURATION, SATURATION) / SATURATION + 1) / 2
    starts = np.linspace(0, len(shares), min(len(shares), MAX_COLUMNS) + 1).astype(int)
    shares = np.add.reduceat(shares, starts[:-1]) / np.diff(starts)[:, None]
    return (np.rint(shares.T * (N_GREYS - 1)) * 255 / (N_GREYS - 1)).astype(np.uint8)


def carpet_png(
    series: np.ndarray, keep: np.ndarray, networks: Sequence[str] | None
) -> bytes | None:
    """The carpet as a picture, without matplotlib. None if no parcel has data."""
    if not (greys := carpet(series, keep, networks)).size:
        return None
    buffer = io.BytesIO()
    Image.fromarray(greys).save(buffer, "png")
    return buffer.getvalue()
