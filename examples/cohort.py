"""A cohort's table as it is read from a file: proteins with gaps, and clinical columns of text."""

import numpy as np
import pandas as pd

from ebpredict import EmpiricalBayesRegressorCV

rng = np.random.default_rng(0)
pathways = rng.normal(size=(550, 4)) @ rng.normal(size=(4, 300))
X = pd.DataFrame(0.4 * pathways + rng.normal(size=(550, 300))).add_prefix("protein")
X["sex"] = rng.choice(["F", "M"], 550)
X["smoking"] = rng.choice(["never", "former", "current"], 550)
y = 120 + 8 * X["protein7"] + 4 * (X["sex"] == "M") + 12 * (X["smoking"] == "current")
y += rng.normal(0, 5, 550)
X = X.mask(rng.random(X.shape) < 0.1)
X_train, y_train, X_test, y_test = X[:150], y[:150], X[150:], y[150:]

model = EmpiricalBayesRegressorCV(always_include=["sex"], random_state=0).fit(X_train, y_train)
print(model.summary(), end="\n\n")
print("Credible sets:", [found.names for found in model.credible_sets(X_train)])

lower, upper = model.predict_interval(X_test).T
held = (lower <= y_test) & (y_test <= upper)
print(f"95% intervals cover {held.mean():.1%} of {len(y_test)} new patients.")
lacks = X_test["protein7"].isna()
for name, rows in [("lack protein7", lacks), ("have it", ~lacks)]:
    width = np.mean((upper - lower)[rows])
    print(f"  {rows.sum():3} {name}: {width:.0f} mmHg wide, and {held[rows].mean():.0%} right")
