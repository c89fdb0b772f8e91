"""Four displays, on simulated expression data. Writes plots.png; needs matplotlib."""

import numpy as np
from matplotlib import pyplot

from ebpredict import EmpiricalBayesRegressor
from ebpredict.plot import CalibrationDisplay, CredibleSetDisplay, IntervalDisplay, TraceDisplay

rng = np.random.default_rng(0)
X = rng.normal(size=(200, 2000))
# Two nearly interchangeable genes, which will share their inclusion probability.
X[:, 8] = X[:, 7] + 0.1 * rng.normal(size=200)
y = (X[:, 7] + X[:, 8]) - 1.5 * X[:, 120] + X[:, 900] + 0.5 * X[:, 1500] + rng.normal(size=200)
model = EmpiricalBayesRegressor(random_state=0).fit(X[:100], y[:100])

figure, axes = pyplot.subplots(2, 2, figsize=(10, 6.5), layout="constrained")
IntervalDisplay.from_estimator(model, X[100:], y[100:], ax=axes[0, 0])
CredibleSetDisplay.from_estimator(model, X[:100], ax=axes[0, 1])
CalibrationDisplay.from_estimator(model, X[100:], y[100:], ax=axes[1, 0])
TraceDisplay.from_estimator(model, ax=axes[1, 1])
figure.savefig("plots.png", dpi=90)
print(model.summary())
