import pytest

from rsdcm_bids import SparseDCM
from rsdcm_bids.model import paper_network, simulate_bold


@pytest.fixture(scope="package")
def bold():
    """Twenty minutes of the paper's network. Read only."""
    series = simulate_bold(paper_network(), 600, 2.0, random_state=0)
    series.flags.writeable = False
    return series


@pytest.fixture(scope="package")
def fitted(bold):
    return SparseDCM(t_r=2.0).fit(bold)
