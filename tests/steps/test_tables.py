"""What `rsdcm fit` tells of the tables that it is given."""

import numpy as np
import pandas as pd
import pytest

from rsdcm_bids.derivatives._stored_fits import find_fits
from tests.inputs import N_VOLUMES, NAMES, save_table, signal
from tests.steps.quick import fit_tables

pytestmark = pytest.mark.usefixtures("quickly")


def test_zeros_formulas_and_a_triangle_from_the_table_to_the_fit(tmp_path):
    names = ["=a", *NAMES[1:]]
    table = pd.DataFrame(signal().copy(), columns=names).assign(e=0.0)
    table.loc[[7, 8]] = 0.0
    np.savetxt(structure := tmp_path / "sc.txt", np.tril(np.ones((5, 5))))
    path = save_table(tmp_path / "=rois.tsv", table)
    (row,) = fit_tables([path], tmp_path / "out", structure=structure)
    (fit,) = find_fits(tmp_path / "out")
    assert (fit.record.n_volumes_used, fit.record.uncovered) == (N_VOLUMES - 2, ("e",))
    assert "Rows of zeros" in row.reason and "triangular" in fit.record.diagnostics.warnings[0]
    assert list(fit.matrix()) == names and list(fit.series()[0]) == names[:4]
    assert "\n'=rois\t" in (tmp_path / "out" / "status.tsv").read_text()
