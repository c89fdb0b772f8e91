"""Diabetes progression from 175 features and interactions, and only 100 patients."""

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from ebpredict import EmpiricalBayesRegressorCV, credible_sets, predict_interval

diabetes = load_diabetes()
X_train, X_test, y_train, y_test = train_test_split(
    diabetes.data, diabetes.target, train_size=100, random_state=0
)


def fit(regressor):
    terms = PolynomialFeatures(degree=3, interaction_only=True, include_bias=False)
    return make_pipeline(terms, StandardScaler(), regressor).fit(X_train, y_train)


model = fit(EmpiricalBayesRegressorCV(random_state=0))
lasso = fit(LassoCV(max_iter=100_000))
print(
    f"{len(y_train)} training rows, {model[-1].n_features_in_} features, {len(y_test)} held out\n"
)

print("Held-out root-mean-square error")
for pipeline in (model, lasso):
    error = root_mean_squared_error(y_test, pipeline.predict(X_test))
    print(f"  {type(pipeline[-1]).__name__:<26} {error:.1f}")

print("\nWhat the lasso cannot give")
lower, upper = predict_interval(model, X_test, coverage=0.95).T
print(
    f"  The first patient: 95% between {lower[0]:.0f} and {upper[0]:.0f}; observed {y_test[0]:.0f}"
)
print(
    f"  Such intervals cover {np.mean((lower <= y_test) & (y_test <= upper)):.1%} of held-out rows"
)

names = model[:-1].get_feature_names_out(diabetes.feature_names)
for found in credible_sets(model, X_train):
    print(
        f"  With probability {found.probability:.2f}, {' or '.join(names[found.indices])} matters"
    )
