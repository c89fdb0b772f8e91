"""The mode of a smooth posterior with a few parameters."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from ebpredict._numerics.arrays import Floats


def find_mode(loss: Callable[[Floats], tuple[float, Floats]], start: Floats) -> Floats:
    """Return the minimiser of `loss`, a function that returns its value and its gradient."""
    found = optimize.minimize(loss, start, jac=True, method="BFGS").x
    # Solving for a gradient of zero gives the digits that the loss itself cannot resolve.
    polished = optimize.root(lambda terms: loss(terms)[1], found, tol=1e-13).x
    return polished if np.abs(polished - found).max() < 1e-2 else found
