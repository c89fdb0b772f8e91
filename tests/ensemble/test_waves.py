"""The random features, against the exact kernel; and their curve, against plain differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.gaussian_process.kernels import Matern

from ebpredict._data.columns.moves import Moves
from ebpredict._ensemble.matern import spectrum
from ebpredict._ensemble.waves import Waves


def waves(n_inputs, n_waves, width=12):
    own = spectrum(n_inputs, n_waves)
    return Waves(np.eye(width, n_inputs), own, own.amplitudes, np.zeros(width))


def test_the_waves_and_the_low_frequencies_give_the_matern_kernel():
    """The rows' remainders are orthogonal, as they nearly are in wide data."""
    rng = np.random.default_rng(0)
    points = np.c_[0.2 * rng.normal(size=(9, 3)), np.diag(rng.uniform(0, 0.4, 9))]
    terms, apart = waves(3, 100_000).terms(points), ~np.eye(9, dtype=bool)
    found, wanted = (terms @ terms.conj().T).real[apart], Matern(nu=1.5)(points)[apart]
    squares = np.sum((points[:, None] - points) ** 2, axis=2)[apart]
    # The linear term stands for the squared frequencies below 1, and those above 30 are left out.
    lows = 3 / stats.chi2.isf((np.arange(1000) + 0.5) / 1000 * stats.chi2.sf(3, 3), 3)
    smooth = stats.chi2.sf(3, 3) * np.exp(-np.outer(squares, lows) / 2).mean(axis=1)
    share = stats.chi2.cdf(3, 3) - stats.chi2.cdf(0.1, 3)
    assert_allclose(share * found + smooth, wanted, atol=0.005)


def test_the_waves_never_change():
    """Saved models do not hold them."""
    found = spectrum(2, 3)
    assert_allclose(found.frequencies[:, 0], [1.76405235, 2.2408932])
    assert_allclose(found.squares, [1, 30**0.5, 30])
    assert_allclose(found.amplitudes**2, [0.7741, 0.2058, 0.0201], atol=1e-4)


@pytest.fixture
def curve():
    rng = np.random.default_rng(0)
    weights = (rng.normal(size=40) + 1j * rng.normal(size=40)) / 6
    axes = np.linalg.qr(rng.normal(size=(12, 4)))[0]
    found = waves(4, 40)._replace(axes=axes, weights=weights, slopes=rng.normal(size=12) / 10)

    def value(points):
        inputs = points @ axes
        outside = np.sum((points - inputs @ axes.T) ** 2, axis=1)
        phases, squares = inputs @ found.spectrum.frequencies, found.spectrum.squares
        return (
            np.exp(1j * phases - np.outer(outside, squares) / 2) @ weights
        ).real + points @ found.slopes

    return found, value, 0.15 * rng.normal(size=(20, 12))


def test_the_gradient_is_that_of_the_value(curve):
    found, value, points = curve
    slopes = [(value(points + h) - value(points - h)) / 2e-6 for h in 1e-6 * np.eye(12)]
    assert_allclose(found.gradient(points), np.transpose(slopes), atol=1e-5)


def test_the_coordinates_parts_add_up_to_the_change(curve):
    found, value, points = curve
    points[1] = points[0] + 1e-5
    parts = found.integrated_gradients(points, points[0])
    assert_allclose(parts.sum(axis=1), value(points) - value(points[:1]), atol=1e-5)
    assert_allclose(parts[1], 1e-5 * found.gradient(points[:1])[0], rtol=0.01)


@pytest.mark.parametrize(("places", "step"), [([3], 0.03), ([3], 0.3), ([1, 7], 0.2)])
def test_a_move_changes_the_value_as_it_says(curve, places, step):
    found, value, points = curve
    places, shifts = np.array(places), np.full((1, 20, len(places)), step)
    moves = Moves(np.array([len(places)]), places, 0.0 * places, 0.0 * places)
    wanted = value(points + step * np.isin(np.arange(12), places)) - value(points)
    changes = found.changer(points)(moves, places, shifts)[0, :, 0]
    assert_allclose(changes, wanted, atol=0.01 * np.abs(wanted).max())
