"""Diabetes progression in 200 patients, from 10 real measurements hidden among 990 decoys."""

import numpy as np
import pandas as pd
from sklearn.datasets import load_diabetes

from ebpredict import EmpiricalBayesRegressorCV

real, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
real.columns = ["age", "sex", "bmi", "pressure", "tc", "ldl", "hdl", "tc/hdl", "log tg", "glucose"]
rng = np.random.default_rng(0)
# A decoy is a real measurement, shuffled between the patients.
decoys = np.hstack([rng.permutation(real.to_numpy()) for _ in range(99)])
X = real.join(pd.DataFrame(decoys).add_prefix("decoy"))
# Text and empty cells need no encoder and no imputer, and nothing needs scaling.
X["sex"] = X["sex"].map({1: "first", 2: "second"})
X = X.mask(rng.random(X.shape) < 0.03)

model = EmpiricalBayesRegressorCV(random_state=0).fit(X[:200], y[:200])

sets = model.credible_sets(X[:200])
print("What matters, and its effect on progression for one standard deviation more:\n")
print(pd.DataFrame(model.effects(X[:200], sets)).round(2).to_string(index=False))

new = pd.DataFrame(model.predict_interval(X[200:], coverage=0.95), columns=["lower", "upper"])
new = new.assign(predicted=model.predict(X[200:]), observed=y[200:].to_numpy())
print("\nNew patients:\n")
print(new.head().round().astype(int).to_string(index=False))
coverage = new["observed"].between(new["lower"], new["upper"]).mean()
print(f"\nThe 95% intervals cover {coverage:.1%} of {len(new)} new patients.")
