"""Draw docs/images/overview.png: the paper's network, and its estimate from one simulated scan."""

from pathlib import Path

from rsdcm_bids import SparseDCM
from rsdcm_bids.analysis import rho_ec
from rsdcm_bids.model import paper_network, simulate_bold
from rsdcm_bids.reports import plot_brain_edges, plot_connectivity
from rsdcm_bids.reports._style import page_figure

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "overview.png"
PLACES = [
    (-40, 38, 14),
    (44, -62, 34),
    (-46, -66, 28),
    (2, -44, 58),
    (4, 14, 46),
    (54, -12, -12),
    (24, 54, 0),
]
"""MNI coordinates for the picture alone: the simulated regions have no anatomy."""


def main() -> None:
    truth = paper_network()
    model = SparseDCM(t_r=2.0).fit(simulate_bold(truth, 300, 2.0))
    estimate = model.connectivity_
    with page_figure(13, 3.7) as figure:
        left, middle, right = figure.subplots(1, 3, width_ratios=[1, 1, 1.8])
        plot_connectivity(truth, limit=0.8, label=None, ax=left)
        plot_connectivity(estimate, limit=0.8, ax=middle)
        direction = model.direction_probability_
        plot_brain_edges(estimate * model.support_, PLACES, direction=direction, ax=right)
        left.set_title("A simulated network")
        middle.set_title(f"From a 10-minute scan (r = {rho_ec(estimate, truth):.2f})")
        right.set_title("Pairs found, with arrows where the direction is probable")
        PICTURE.parent.mkdir(exist_ok=True)
        figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    main()
