import io
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from PIL import Image

from rsdcm_bids import InputError, reports
from rsdcm_bids.reports._overlay import OUTLINE, SLICE_PIXELS, overlay_png

NAMES = ["a", r"$\bad{$", "c"]
# From a to c, and more weakly from c to the second region.
MATRIX = pd.DataFrame([[-1, 0, 0], [0, -1, -0.2], [0.6, 0, -1]], NAMES, NAMES)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_the_matrix_reads_from_columns_to_rows_in_network_order(ax):
    assert reports.plot_connectivity(MATRIX, networks=["Y", "Y", "X"], ax=ax) is ax
    ax.figure.savefig(io.BytesIO())
    sources = [label.get_text() for label in ax.get_xticklabels()]
    targets = [label.get_text() for label in ax.get_yticklabels()]
    assert sources == targets == ["c", "a", NAMES[1]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("from", "to")
    assert ax.images[0].get_array()[targets.index("c"), sources.index("a")] == 0.6
    assert ax.images[0].get_clim() == (-0.6, 0.6)
    assert {text.get_text(): text.get_position() for text in ax.texts} == {
        ".60": (1, 0),
        "−.20": (0, 2),
    }


def test_the_outline_surrounds_the_marked_cell(ax):
    reports.plot_connectivity(MATRIX, marked=MATRIX > 0.5, ax=ax)
    (square,) = ax.collections[-1].get_paths()
    assert square.contains_point((0, 2))


def test_many_regions_are_labelled_by_network(ax):
    networks = pd.Series(["Visual", "None"] * 50)
    reports.plot_connectivity(np.eye(100), networks=networks, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["None", "Visual"]
    assert list(ax.get_yticks()) == [24.5, 74.5]


def test_arrows_point_from_source_to_target(ax):
    centroids = np.array([[-40, -60, 10], [0, 0, 0], [30, 40, 20]])
    assert reports.plot_brain_edges(MATRIX, centroids, n_edges=1, ax=ax) is ax
    for view, plane in zip(ax.child_axes, ([1, 2], [0, 1]), strict=True):
        (arrow,) = (patch for patch in view.patches if isinstance(patch, FancyArrowPatch))
        tail = arrow.get_path().vertices[0]
        np.testing.assert_allclose(tail, centroids[0, plane], atol=3)


def test_inflow_sums_rows_and_outflow_columns(ax):
    assert reports.plot_flow(MATRIX, ax=ax) is ax
    lines = {line.get_label(): list(line.get_ydata()) for line in ax.lines}
    assert lines["inflow"] == [0, -0.2, 0.6] and lines["outflow"] == [0.6, 0, -0.2]


def test_the_spectrum_of_censored_white_noise_is_flat_at_twice_the_tr(ax):
    series = 5 + 3 * np.random.default_rng(0).normal(size=(4000, 6))
    series[np.arange(4000) % 100 < 30] = np.nan
    model = SimpleNamespace(t_r=2.0, band_=(0.01, 0.2), power_spectrum=lambda f: f[:, None])
    assert reports.plot_spectra(model, [series[:1000], series[1000:]], ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 4.0, rtol=0.2)


def test_shading_covers_the_censored_volumes(ax):
    censored = np.isin(np.arange(10), [0, 4, 5])
    assert reports.plot_motion([None] + [0.1] * 9, censored, 60.0, threshold=0.5, ax=ax) is ax
    spans = [tuple(path.get_extents().intervalx) for path in ax.collections[0].get_paths()]
    assert spans == [(-0.5, 0.5), (3.5, 5.5)]


def test_wrong_shapes_are_explained(ax):
    with pytest.raises(InputError, match="square"):
        reports.plot_connectivity(np.ones((200, 3)), ax=ax)
    with pytest.raises(InputError, match="2 entries for 3 regions"):
        reports.plot_flow(MATRIX, networks=["X", "Y"], ax=ax)


def test_the_overlay_puts_a_left_anterior_parcel_top_left():
    labels = np.zeros((20, 20, 20), np.int16)
    labels[2:6, 14:18, 8:12] = 1
    picture = Image.open(io.BytesIO(overlay_png(np.ones(labels.shape), labels, np.eye(4))))
    axial = np.asarray(picture.convert("RGB"))[:, :SLICE_PIXELS]
    rows, columns = np.nonzero((axial == OUTLINE).all(axis=2))
    np.testing.assert_allclose([rows.mean(), columns.mean()], 0.2 * SLICE_PIXELS, atol=2)


def test_the_overlay_does_not_load_matplotlib():
    code = "import sys, rsdcm_bids.reports._overlay; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
