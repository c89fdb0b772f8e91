"""A trait from simulated raw counts of 400 taxa, with no transform chosen by hand."""

import numpy as np

from ebpredict import EmpiricalBayesRegressorCV

rng = np.random.default_rng(0)
# Most taxa are rare, with very long tails. The trait follows the logarithms of the first three.
typical = np.append([4.0, 4.0, 4.0], rng.normal(-2, 2, 397))
X = rng.poisson(np.exp(rng.normal(typical, 1.5, (400, 400))))
y = rng.normal(np.log1p(X[:, :3]) @ [1.0, -1.0, 0.7])

model = EmpiricalBayesRegressorCV(random_state=0).fit(X[:100], y[:100])
print(model.summary())

lower, upper = model.predict_interval(X[100:]).T
print(f"\nR² on new samples: {model.score(X[100:], y[100:]):.2f}")
print(f"95% intervals cover {np.mean((lower <= y[100:]) & (y[100:] <= upper)):.1%}")
