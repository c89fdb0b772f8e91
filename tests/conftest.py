import matplotlib
import pytest

from tests.helpers import fit, wide_data

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def wide():
    return wide_data()


@pytest.fixture(scope="session")
def wide_model(wide):
    return fit(*wide[:2])
