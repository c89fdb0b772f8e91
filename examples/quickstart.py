"""Diabetes progression from 175 features and interactions, and only 100 patients."""

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from ebpredict import EmpiricalBayesRegressor, predict_interval

diabetes = load_diabetes()
X_train, X_test, y_train, y_test = train_test_split(
    diabetes.data, diabetes.target, train_size=100, random_state=0
)


def fit(regressor):
    terms = PolynomialFeatures(degree=3, interaction_only=True, include_bias=False)
    return make_pipeline(terms, StandardScaler(), regressor).fit(X_train, y_train)


model = fit(EmpiricalBayesRegressor(random_state=0))
lasso = fit(LassoCV(max_iter=100_000))
print(
    f"{len(y_train)} training rows, {model[-1].n_features_in_} features, {len(y_test)} held out\n"
)

print("Held-out root-mean-square error")
for pipeline in (model, lasso):
    error = root_mean_squared_error(y_test, pipeline.predict(X_test))
    print(f"  {type(pipeline[-1]).__name__:<24} {error:.1f}")

lower, upper = predict_interval(model, X_test, coverage=0.95).T
print(
    f"\n95% intervals cover {np.mean((lower <= y_test) & (y_test <= upper)):.1%} of held-out rows"
)

print("\nLeading features, by inclusion probability")
names = model[:-1].get_feature_names_out(diabetes.feature_names)
probabilities = model[-1].inclusion_probabilities_
for feature in np.argsort(-probabilities)[:5]:
    print(f"  {names[feature]:<24} {probabilities[feature]:.2f}")
