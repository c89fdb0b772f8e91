"""Which of three cultivars? From 60 wines with 13 measurements and 287 irrelevant ones."""

import numpy as np
from sklearn.datasets import load_wine
from sklearn.model_selection import train_test_split

from ebpredict import EmpiricalBayesClassifierCV

wine = load_wine()
X = np.hstack([wine.data, np.random.default_rng(0).normal(size=(len(wine.data), 287))])
names = np.array([*wine.feature_names, *(f"noise {index}" for index in range(287))])
y = np.array(["first", "second", "third"])[wine.target]
X_train, X_test, y_train, y_test = train_test_split(X, y, train_size=60, stratify=y, random_state=0)

model = EmpiricalBayesClassifierCV(random_state=0).fit(X_train, y_train)
print(f"Accuracy out of fold: {model.diagnostics_['cv_accuracy']:.1%}")
print(f"Accuracy on {len(y_test)} new wines: {model.score(X_test, y_test):.1%}")

# A prediction set holds as few labels as it can, and more where the wine is hard to place.
sets = model.predict_set(X_test, coverage=0.98)
held = sets[np.arange(len(y_test)), np.searchsorted(model.classes_, y_test)]
print(
    f"98% sets hold the true cultivar for {held.mean():.1%}, with {sets.sum(1).mean():.2f} labels"
)

said, ends = model.predict_proba(X_test), model.predict_proba_interval(X_test)
hardest = said.max(axis=1).argmin()
print(f"\nThe hardest wine is of the {y_test[hardest]} cultivar:")
for label, probability, (low, high) in zip(
    model.classes_, said[hardest], ends[hardest], strict=True
):
    print(f"  {label:<7} {probability:.2f} ({low:.2f} to {high:.2f})")

print()
for label in model.classes_:
    for found in model.credible_sets(X_train, label=label):
        print(f"The {label} is marked by {' or '.join(names[found.indices])}")
