"""Time to relapse, from age and stage beside 1,000 genes. The patients are simulated."""

import numpy as np

from ebpredict import EmpiricalBayesSurvivalCV

rng = np.random.default_rng(0)
age, stage = rng.normal(60, 10, size=400).round(), rng.integers(1, 5, size=400)
genes = rng.normal(size=(400, 1000))
X = np.column_stack([age, stage, genes])

# Two genes matter, in columns 9 and 42. Patients enter over six years, and the study then ends.
hazard = 0.15 * np.exp(0.03 * (age - 60) + 0.4 * (stage - 2.5) + 0.8 * X[:, 9] - 0.7 * X[:, 42])
relapse, followed = rng.exponential(1 / hazard), rng.uniform(2, 8, size=400)
y = np.column_stack([np.minimum(relapse, followed), relapse <= followed])

# Age and stage are known to matter, so the genes are judged by what they add to those.
model = EmpiricalBayesSurvivalCV(always_include=[0, 1], random_state=0).fit(X[:300], y[:300])
print(model.summary(), end="\n\n")
print("Genes that very probably matter:", *(s.names for s in model.credible_sets(X[:300])))

new = X[300:]
clinical = EmpiricalBayesSurvivalCV(always_include=[0, 1], random_state=0).fit(X[:300, :2], y[:300])
print(
    f"Concordance on new patients: {model.score(new, y[300:]):.2f}, against "
    f"{clinical.score(new[:, :2], y[300:]):.2f} from age and stage alone."
)

chances = model.predict_survival(new, times=[5])[:, 0]
lower, upper = model.predict_survival_interval(new, times=[5])[:, 0].T
medians = model.predict_quantiles(new, [0.5])[:, 0]
for row in range(4):
    median = f"{medians[row]:.1f} years" if np.isfinite(medians[row]) else "beyond the follow-up"
    print(
        f"Age {new[row, 0]:.0f}, stage {new[row, 1]:.0f}: free of relapse at five years "
        f"{chances[row]:.0%} ({lower[row]:.0%} to {upper[row]:.0%}); median {median}."
    )
truth = np.exp(-5 * hazard[300:])
print(
    f"The intervals cover {np.mean((lower <= truth) & (truth <= upper)):.1%} of the true chances."
)
