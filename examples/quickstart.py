"""Diabetes progression in 150 patients, from 10 real measurements hidden among 990 decoys."""

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import train_test_split

from ebpredict import EmpiricalBayesRegressorCV

diabetes, rng = load_diabetes(), np.random.default_rng(0)
# A decoy is a real measurement, shuffled between the patients.
X = np.hstack([diabetes.data, *(rng.permutation(diabetes.data) for _ in range(99))])
names = np.array(diabetes.feature_names + ["a decoy"] * 990)

results = []
for split in range(5):
    X_train, X_test, y_train, y_test = train_test_split(
        X, diabetes.target, train_size=150, random_state=split
    )
    model = EmpiricalBayesRegressorCV(random_state=0).fit(X_train, y_train)
    lower, upper = model.predict_interval(X_test, coverage=0.95).T
    sets = model.credible_sets(X_train)
    lasso = LassoCV(max_iter=100_000).fit(X_train, y_train)
    results.append(
        [
            root_mean_squared_error(y_test, model.predict(X_test)),
            root_mean_squared_error(y_test, lasso.predict(X_test)),
            sum(np.count_nonzero(found.indices >= 10) for found in sets),
            np.count_nonzero(lasso.coef_[10:]),
            np.mean((lower <= y_test) & (y_test <= upper)),
        ]
    )

error, lasso_error, decoys, lasso_decoys, coverage = np.mean(results, axis=0)
print("150 training rows and 1,000 features; means over five splits\n")
print(f"{'':<24}{'ebpredict':>10}{'lasso':>8}")
print(f"{'Error on new patients':<24}{error:>10.1f}{lasso_error:>8.1f}")
print(f"{'Decoys named as real':<24}{decoys:>10.1f}{lasso_decoys:>8.1f}")
print(f"\nOur 95% intervals cover {coverage:.1%} of new patients. In the last split:")
print(f"  The first lies between {lower[0]:.0f} and {upper[0]:.0f}; observed {y_test[0]:.0f}")
for found in sets:
    print(
        f"  With probability {found.probability:.2f}, {' or '.join(names[found.indices])} matters"
    )
