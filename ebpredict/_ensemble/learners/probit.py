"""Sparse probit regression of each class against the rest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.special import logit

from ebpredict._data.columns.transforms import LongTailTransform
from ebpredict._data.rows.replicates import renumbered
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.learners.base import Learner, LearnerFit
from ebpredict._ensemble.predictors import LinearPredictor, Predictor
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._ensemble.transforms import Transforms
from ebpredict._mixture.probit import ProbitDraws
from ebpredict._mixture.without_rows import draws_without_rows
from ebpredict._numerics.arrays import Floats, Matrix, matvec
from ebpredict._numerics.progress import Progress
from ebpredict._posterior.probit import fit_probits
from ebpredict._posterior.regression import averaged


class Probit(Learner):
    """The posterior of `EmpiricalBayesClassifier`. Its predictions are log odds.

    The data's y numbers the classes, and each response is the indicator of one of them.
    """

    is_sparse = True
    random_stream = 1

    @property
    def selects(self) -> bool:
        return True

    @property
    def needs_ridge_term(self) -> bool:
        # It builds and rotates designs of its own.
        return False

    def precompute(self, data: TrainingData, transforms: Transforms) -> None:
        self._transformed(data, transforms)

    def fit(
        self, rows: TrainingSet, seeds: Sequence[np.random.SeedSequence]
    ) -> Iterator[LearnerFit]:
        rows.release()
        data, labels = _independent_rows(rows), rows.data.y[rows.responses.argmax(axis=1)]
        seen, transform = np.isin(labels, data.y[data.rows.present]), None
        if rows.transforms is not None:
            transform, X = self._transformed(rows.data, rows.transforms)
            is_averaged = rows.structure.replicate_sets is not None
            data = replace(data, X=transform(data.X) if is_averaged else X)
        posteriors = fit_probits(
            data,
            labels[seen].tolist(),
            self.settings,
            transform,
            seeds[: seen.sum()],
            Progress(False),
            list(compress(rows.guesses, seen)),
        )
        for is_seen in seen:
            if is_seen:
                posterior = next(posteriors)
                inclusion = posterior.draws.selection(data.forced[:0]).inclusion(data.X.shape[1])
                draws = draws_without_rows(posterior.draws, posterior.sample, rows.data.loadings)
                posterior = posterior._replace(draws=draws)
                predictor = ProbitPredictor(None, posterior.draws)
                yield LearnerFit(
                    predictor, posterior, float(inclusion @ inclusion) + len(data.terms.priors)
                )
            else:
                # A class that these rows lack gets the probability of half a row.
                log_odds = logit(0.5 / (data.rows.weights.sum() + 1))
                constant = LinearPredictor(None, np.zeros(data.X.shape[1]), log_odds)
                yield LearnerFit(constant, n_sure=np.nan)

    def _transformed(
        self, data: TrainingData, transforms: Transforms
    ) -> tuple[LongTailTransform, Matrix]:
        """Return its transform with no bounds yet, and all of X under that."""
        transform = LongTailTransform.of(data, transforms.asinh)
        return transform, transforms.cached(self.transform, data, lambda: transform(data.X))


@dataclass(frozen=True)
class ProbitPredictor(Predictor):
    draws: ProbitDraws  # they apply their own transform

    def mean(self, Z: Matrix) -> Floats:
        return predict_log_odds(self.draws, Z)


def predict_log_odds(draws: ProbitDraws, X: Matrix) -> Floats:
    """Return the log odds of the mean probability; or under linear=True, the mean line."""
    if draws.transform is not None:
        return draws.log_odds(X)
    coef, intercept = draws.mean_coefs()
    return matvec(X, coef) + intercept


def _independent_rows(rows: TrainingSet) -> TrainingData:
    """Average the replicates, and divide each group's weights by its design effect.

    The probit has no random effect, so a group of k rows counts as k / (1 + (k - 1) ICC).
    """
    sets, icc = rows.structure.replicate_sets, rows.structure.icc
    data = rows.data.with_weights(rows.weights)
    data = averaged(data, None if sets is None else renumbered(sets, rows.weights))
    if (groups := data.rows.groups) is None:
        return data
    sizes = np.bincount(groups, data.rows.weights)[groups]
    return data.with_weights(data.rows.weights / (1 + icc * np.maximum(sizes - 1, 0.0)))
