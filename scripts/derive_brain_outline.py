"""Write the outlines of nilearn's glass brain, in mm, as plain arrays.

Importing nilearn's plotting and building them there takes longer than all the brains of a report.
"""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.path import Path
from nilearn.plotting.glass_brain import plot_brain_schematics

from rsdcm_bids.reports._brain_plots import OUTLINE_FILE

TOLERANCE_MM = 0.15
"""Of the straight pieces that stand for the curves: a third of a pixel on a page."""


def outline(direction: str) -> dict[str, np.ndarray]:
    """Points [point, 2] with NaN between strokes, each point's line width, and the bounds."""
    ax = Figure().add_subplot()
    bounds = plot_brain_schematics(ax, direction)
    points, widths = [], []
    for patch in ax.patches:
        path = (patch.get_transform() - ax.transData).transform_path(patch.get_path())
        # Matplotlib flattens curves to within about half a unit.
        fine = Path(path.vertices * 0.5 / TOLERANCE_MM, path.codes)
        for stroke in fine.to_polygons(closed_only=False):
            stroke = stroke * TOLERANCE_MM / 0.5
            if (
                widths
                and widths[-1] == patch.get_linewidth()
                and np.allclose(points[-2], stroke[0])
            ):
                stroke = stroke[1:]
                del points[-1], widths[-1]
            points += [*stroke, (np.nan, np.nan)]
            widths += [patch.get_linewidth()] * (len(stroke) + 1)
    arrays = {"points": points, "widths": widths, "bounds": bounds}
    return {f"{direction}_{name}": np.float32(values) for name, values in arrays.items()}


if __name__ == "__main__":
    np.savez_compressed(OUTLINE_FILE, **outline("x"), **outline("z"))
