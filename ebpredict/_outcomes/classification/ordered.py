"""Ordered classes. A grade is an uncensored time with ties, so the survival outcome fits it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_softmax, ndtr

from ebpredict._censoring.kaplan_meier import KaplanMeier
from ebpredict._data.columns.gaps import Filled
from ebpredict._data.rows.folds import Folds
from ebpredict._data.targets.times import FollowUp
from ebpredict._ensemble.learners.catalogue import list_learners
from ebpredict._ensemble.task import Task
from ebpredict._numerics.arrays import Floats, Ints, Matrix
from ebpredict._numerics.progress import Progress
from ebpredict._outcomes.classification.calibration import pool_weight
from ebpredict._outcomes.survival.fit import SurvivalFit
from ebpredict._outcomes.survival.model import SurvivalModel
from ebpredict._outcomes.survival.outcome import Survival
from ebpredict._outcomes.survival.strata import Strata

# No grade's probability is below this, so that a wrong order cannot outvote the unordered model.
_LEAST_PROBABILITY = 1e-9


@dataclass(frozen=True)
class OrderedModel:
    survival: SurvivalModel
    ranks: Ints  # each class's place in the order
    weight: float  # in the pool with the unordered model

    def log_probabilities(self, X: Matrix) -> Floats:
        return self.at(self.survival.risks(X))

    def at(self, risks: Floats) -> Floats:
        """Return the classes' log probabilities at these risks, on a new last axis."""
        model = self.survival
        cuts = model.calibration(
            model.baselines[0].scores[1:-1], risks[..., None] - model.usual_risks[0]
        )
        far = np.full((*risks.shape, 1), np.inf)
        lows, highs = np.concatenate([-far, cuts], -1), np.concatenate([cuts, far], -1)
        # In the nearer tail the difference keeps its digits.
        masses = ndtr(np.minimum(highs, -lows)) - ndtr(np.minimum(lows, -highs))
        return np.log(masses + _LEAST_PROBABILITY)[..., self.ranks]

    @property
    def loadings(self) -> Floats:
        """About how much each class's score rises with the calibration's term in the risk."""
        curve = self.survival.baselines[0]
        return curve.encode(FollowUp(curve.times, curve.times > 0))[self.ranks]


def fit_ordered(
    task: Task,
    folds: Folds,
    ranks: Ints,
    seed: np.random.SeedSequence,
    progress: Progress,
) -> tuple[OrderedModel, SurvivalFit]:
    """Fit the learners for numbers to the grades. The model's weight is yet to be set."""
    # As in the unordered model, the classes' weights are added to the scores afterwards.
    counts = task.account.observations
    account = replace(task.account, population=counts, observation_weights=np.sign(counts))
    grades = FollowUp(
        (1 + ranks).astype(np.float64)[task.data.y.astype(np.int64)],
        np.ones(len(counts), dtype=bool),
    )
    data = replace(task.data, y=KaplanMeier.of(grades, counts).encode(grades))
    # The rows are already weighted for their gaps.
    outcome = Survival(data, grades, Strata.of(data, ranks[:0]), Filled(data.X), is_symmetric=True)
    folds = folds._replace(data=data, account=account, sources=np.arange(len(counts)))
    learners = list_learners(data, task.transforms, task.shared)[0]
    task = replace(task, data=data, account=account, responses=data.y[None], learners=learners)
    fit = outcome.fit(task, folds, seed, progress)
    return OrderedModel(fit.model, ranks, 0.0), fit


def held_out_scores(model: OrderedModel, fit: SurvivalFit) -> Floats:
    """Return the log probabilities from the out-of-fold risks, and forced columns' corrections."""
    survival, rows = model.survival, fit.regression.held_out.rows
    return model.at(
        fit.risks + (survival.covariates(fit.task.data.X) @ survival.calibration.corrections)[rows]
    )


def order_weight(unordered: Floats, ordered: Floats, labels: Ints, counts: Floats) -> float:
    """Return the ordered model's weight. Its prior odds are the root of its likelihood ratio."""
    if len(np.unique(labels[counts > 0])) < 2:
        return 0.5
    gains = (ordered - log_softmax(unordered, axis=1))[np.arange(len(labels)), labels]
    return pool_weight(
        unordered, ordered, labels, counts, float(np.exp(np.clip(counts @ gains / 2, -9, 9)))
    )
