"""The paper's box plots, from the table of Monte-Carlo runs."""

import io

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from rsdcm_bids.analysis._experiments import CONDITIONS, NOISE_MODELS, PAIRS
from rsdcm_bids.reports._style import COOL, INK, PAGE_WIDTH, WARM, page_figure

ROW_HEIGHT = 2.3
"""Inches."""
_METHODS = {"em": ("EM (the paper's method)", WARM, "///"), "spectral": ("Spectral", COOL, "")}
_TITLES = {"white": "Data with white drive", "var": "Data with VAR drive"}
_FIGURES = {
    "recovery": {
        "rmse": "RMSE (Hz)",
        "err": "ERR (edges)",
        "rho_truth": r"$\rho_{EC}$ with the truth",
    },
    "functional": {
        "rho_fc": r"$\rho_{FC}$, estimation set",
        "rho_fc_test": r"$\rho_{FC}$, test set",
    },
    "agreement": {"rho_ec": r"$\rho_{EC}$ between fits"},
}
FIGURE_NAMES = tuple(_FIGURES)


def paper_figure(name: str, runs: pd.DataFrame) -> bytes:
    """One of FIGURE_NAMES as a PNG: a row for each measure and a column for each condition."""
    measures, methods = _FIGURES[name], [m for m in _METHODS if m in set(runs.method)]
    with page_figure(PAGE_WIDTH * 0.8, 0.9 + ROW_HEIGHT * len(measures)) as figure:
        grid = figure.subplots(len(measures), len(CONDITIONS), sharey="row", squeeze=False)
        for row, (measure, label) in zip(grid, measures.items(), strict=True):
            row[0].set_ylabel(label)
            for ax, condition in zip(row, CONDITIONS, strict=True):
                _boxes(ax, runs[runs.condition == condition], measure, methods)
        for top, bottom, condition in zip(grid[0], grid[-1], CONDITIONS, strict=True):
            count = runs[runs.condition == condition].run.nunique()
            top.set_title(f"{_TITLES[condition]} ({count} runs)")
            bottom.set_xlabel("Noise model fitted")
        legend = [Patch(label=_METHODS[method][0], **_look(method)) for method in methods]
        figure.legend(handles=legend, loc="outside upper center", ncols=len(legend))
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=110)
    return picture.getvalue()


def _look(method: str) -> dict:
    _, colour, hatch = _METHODS[method]
    return {"facecolor": (colour, 0.35), "edgecolor": colour, "hatch": hatch}


def _boxes(ax: Axes, runs: pd.DataFrame, measure: str, methods: list[str]) -> None:
    groups = PAIRS if measure == "rho_ec" else NOISE_MODELS
    width = 0.7 / len(methods)
    for index, method in enumerate(methods):
        shift = width * (index - (len(methods) - 1) / 2)
        ax.boxplot(
            [runs.loc[runs.method == method, f"{measure}_{group}"].dropna() for group in groups],
            positions=[place + shift for place in range(len(groups))],
            widths=0.85 * width,
            patch_artist=True,
            boxprops=_look(method),
            medianprops={"color": INK, "linewidth": 2},
            flierprops={"markersize": 3, "markeredgecolor": _METHODS[method][1]},
        )
    ax.set_xticks(range(len(groups)), [group.replace("_", " and ") for group in groups])
    ax.grid(axis="y", alpha=0.3)
