import os

# The matrices in these tests are small, and test workers already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("NIPYPE_NO_ET", "1")

from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def test_data():
    """The folder of public and simulated data sets, which are not part of the repository."""
    folder = os.environ.get("RSDCM_TEST_DATA")
    if not folder:
        pytest.skip("RSDCM_TEST_DATA is not set")
    return Path(folder).resolve()
