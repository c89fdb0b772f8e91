"""Benign or malignant, from 100 biopsies with 30 measurements and 470 irrelevant ones."""

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

from ebpredict import EmpiricalBayesClassifier

cancer = load_breast_cancer()
X = np.hstack([cancer.data, np.random.default_rng(0).normal(size=(len(cancer.data), 470))])
y = cancer.target_names[cancer.target]
X_train, X_test, y_train, y_test = train_test_split(X, y, train_size=100, random_state=0)

model = EmpiricalBayesClassifier(random_state=0).fit(X_train, y_train)
print(f"Accuracy on {len(y_test)} new biopsies: {model.score(X_test, y_test):.1%}")

# The interval says how well the probability itself is known.
lower, upper = model.predict_proba_interval(X_test).T
clear = (upper < 0.5) | (lower > 0.5)
for name, rows in [("clear", clear), ("uncertain", ~clear)]:
    print(f"  {rows.sum():3} are {name}, and {model.score(X_test[rows], y_test[rows]):.1%} right")

names = [*cancer.feature_names, *(f"noise {index}" for index in range(470))]
for found in model.credible_sets(X_train):
    members = ", ".join(names[index] for index in found.indices)
    print(f"With probability {found.probability:.2f}, one of these matters: {members}")
