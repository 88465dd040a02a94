import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from rsdcm_bids.derivatives._formats import matrix_table, read_matrix, table_bytes

NAMES = st.lists(st.text('na"\t\n é1', min_size=1, max_size=4), min_size=2, max_size=3, unique=True)


@settings(max_examples=60)
@given(NAMES, st.lists(st.floats(), min_size=9, max_size=9))
def test_matrices_and_series_are_written_as_pandas_would(tmp_path_factory, names, numbers):
    values = np.reshape(numbers, (3, 3))[: len(names), : len(names)]
    matrix = pd.DataFrame(values, names, names)
    for table in (matrix, matrix_table(matrix)):
        options = {"na_rep": "n/a", "float_format": "%.10g", "lineterminator": "\n"}
        assert table_bytes(table).decode() == table.to_csv(sep="\t", index=False, **options)
    path = tmp_path_factory.getbasetemp() / "matrix.tsv"
    path.write_bytes(table_bytes(matrix_table(matrix)))
    assert list(read_matrix(path).columns) == names
