"""The part of a subject's page on one scan: the atlas's place, motion, carpets and coverage."""

from pathlib import Path

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from PIL import Image

from rsdcm_bids.derivatives._formats import read_series
from rsdcm_bids.derivatives._series_files import carpet_path, read_coverage, store_of
from rsdcm_bids.derivatives._series_record import SeriesRecord
from rsdcm_bids.reports._carpet import carpet
from rsdcm_bids.reports._fit_plots import plot_coverage, plot_motion, shade_censored
from rsdcm_bids.reports._page import render
from rsdcm_bids.reports._pictures import HALF, Picture, draw, place_axes
from rsdcm_bids.reports._style import PAGE_WIDTH, data_uri, page_figure, svg_uri

WELL_COVERED = 0.9
"""If every parcel has this share, a picture of their coverage would be a plain box."""

# Inches.
_ROW, _BETWEEN, _LEFT, _RIGHT, _BELOW, _ABOVE = 1.25, 0.1, 0.8, 0.15, 0.5, 0.35


def scan_html(path: Path, out_dir: Path, said: str) -> Markup:
    """Of the series at `path`. Warnings that are `said` above are not repeated."""
    record, series = SeriesRecord.read(path), read_series(path).to_numpy()
    censored = np.isnan(series).all(axis=1)
    overlay = coverage = None
    if record.overlay:
        overlay = Picture(data_uri((out_dir / record.overlay).read_bytes(), "image/png"), 1)
    carpets = {}
    if (raw := carpet_path(store_of(path), path)).exists():
        with Image.open(raw) as image:
            carpets["Before\ndenoising"] = np.array(image)
    label = "After\ndenoising" if record.confounds else "As given"
    carpets[label] = carpet(series, ~censored, record.parcels.networks)
    shares = read_coverage(path) if record.settings else None
    if record.settings and shares is not None and not (shares >= WELL_COVERED).all():
        coverage = draw(
            plot_coverage,
            shares,
            record.settings.min_coverage,
            size=(HALF, 2.2),
            margins=(_LEFT, _BELOW, _RIGHT, _ABOVE),
        )
    return render(
        "scan.html",
        scan=record,
        said=said,
        overlay=overlay,
        timeline=_draw_timeline(record, censored, carpets),
        has_raw=len(carpets) > 1,
        coverage=coverage,
        least_covered=None if shares is None else np.nan_to_num(shares).min(),
    )


def _draw_timeline(
    record: SeriesRecord, censored: np.ndarray, carpets: dict[str, np.ndarray]
) -> Picture:
    """Motion, if it is known, above the carpets, all on one time axis."""
    n_rows, minutes = len(carpets) + bool(record.displacement), record.t_r / 60
    span = (-0.5 * minutes, (len(censored) - 0.5) * minutes)
    step = _ROW + _BETWEEN
    with page_figure(PAGE_WIDTH, n_rows * step - _BETWEEN + _BELOW + _ABOVE) as figure:
        rows = [
            place_axes(figure, (_LEFT, _BELOW + (n_rows - 1 - k) * step, _RIGHT, _ABOVE + k * step))
            for k in range(n_rows)
        ]
        if record.displacement:
            threshold = record.settings.fd_thresh if record.settings else None
            plot_motion(record.displacement, censored, record.t_r, threshold=threshold, ax=rows[0])
            rows[0].set_ylabel("Motion (mm)")
        for ax, (label, greys) in zip(rows[-len(carpets) :], carpets.items(), strict=True):
            _plot_carpet(greys, span, label, ax)
        shade_censored(rows[-1], censored, minutes, color="white", linewidth=0)
        for ax in rows[:-1]:
            ax.set(xlim=span, xticks=[], xlabel="")
        rows[-1].set(xlim=span, xlabel="Time (min)")
        return Picture(svg_uri(figure), 1)


def _plot_carpet(greys: np.ndarray, span: tuple[float, float], label: str, ax: Axes) -> None:
    extent = (*span, 0, 1)
    ax.imshow(greys, "gray", vmin=0, vmax=255, aspect="auto", interpolation="none", extent=extent)
    ax.set(yticks=[], ylabel=label)
    ax.spines[:].set_visible(True)
