"""Protein content from simulated spectra, with three scans of each specimen."""

import numpy as np

from ebpredict import EmpiricalBayesRegressor

rng = np.random.default_rng(0)
wavelengths = np.arange(1100, 1700, 2)
# Six constituents, each with one band. The third is protein, at 1,350 nm.
bands = np.exp(-0.5 * ((wavelengths - np.arange(1150, 1700, 100)[:, None]) / 15) ** 2)


def measure(n_specimens, n_scans):
    amounts = rng.normal(10, 1, (n_specimens, 6))
    reference = rng.normal(amounts[:, 2], 0.3)  # one laboratory value for each specimen
    # The scans of a specimen share its own scatter, and differ by a little instrument noise.
    spectra = rng.normal(amounts @ bands, 0.1)
    specimen = np.repeat(np.arange(n_specimens), n_scans)
    return rng.normal(spectra[specimen], 0.01), reference[specimen], specimen


X, y, specimen = measure(40, n_scans=3)
X_new, y_new, _ = measure(500, n_scans=1)

# Without groups=, fit would have to guess which scans are of one specimen.
model = EmpiricalBayesRegressor(random_state=0).fit(X, y, groups=specimen)

lower, upper = model.predict_interval(X_new).T
print(f"R² on new specimens: {model.score(X_new, y_new):.2f}")
print(f"95% intervals cover {np.mean((lower <= y_new) & (y_new <= upper)):.1%}")

# Neighbouring wavelengths share their inclusion probability, so ask for credible sets.
print(f"The highest inclusion probability is {model.inclusion_probabilities_.max():.2f}")
for found in model.credible_sets(X):
    band = wavelengths[found.indices]
    print(
        f"{band.min()} to {band.max()} nm holds a signal with probability {found.probability:.2f}"
    )
