"""The learners and the data that they share, and how they are fitted in turn."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ebpredict._data.rows.account import RowAccount
from ebpredict._data.rows.folds import Folds
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.learners.base import Learner, LearnerFit
from ebpredict._ensemble.learners.catalogue import list_learners
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._ensemble.transforms import Transforms
from ebpredict._model.categories import with_category_terms
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._posterior.gaussian import Posterior
from ebpredict._posterior.preparation import RowStructure


@dataclass(frozen=True)
class Task:
    """Each learner is to be fitted to each response. A learner's *number* is its index."""

    data: TrainingData
    account: RowAccount
    responses: Floats  # (responses, rows)
    structure: RowStructure
    transforms: Transforms | None  # None under linear=True
    learners: list[Learner]
    shared: dict[str, Any]  # the regressor's parameters that the estimator sets for every learner

    @classmethod
    def of(
        cls, folds: Folds, shared: dict[str, Any], *, linear: bool, **choice: Any
    ) -> tuple[Self, list[str]]:
        """Return the task for y, with an ICC of 0, and notes. See `list_learners`."""
        data, structure = folds.data, RowStructure(folds.account.replicate_sets)
        transforms = None if linear else Transforms(data)
        learners, notes = list_learners(data, transforms, shared, **choice)
        rest = structure, transforms, learners, shared
        return cls(data, folds.account, data.y[None], *rest), notes

    @property
    def is_linear(self) -> bool:
        return self.transforms is None

    @property
    def reference(self) -> Learner:
        """The learner whose model the preliminary fits use, such as that of the ICC."""
        return self.learners[0]

    def without(self, features: Ints) -> Self:
        learners = [learner.without(features) for learner in self.learners]
        return replace(self, data=self.data.without(features), learners=learners)

    def only_predicting(self) -> Self:
        """Return the task of an ensemble whose inclusion probabilities no one will read."""
        learners = [replace(own, settings=own.settings.for_prediction()) for own in self.learners]
        return replace(self, learners=learners)

    def fit_learners(
        self, chosen: dict[int, Learner], weights: Floats, streams: Sequence[np.random.SeedSequence]
    ) -> Iterator[tuple[int, int, LearnerFit]]:
        """Fit some of the learners to weighted rows. Yield each number, response and fit."""
        rotate = any(learner.needs_ridge_term for learner in chosen.values())
        data, (sets, icc, _) = self.reference.own_data(self.data), self.structure
        data = with_category_terms(
            data.with_weights(weights), self.responses, self.reference.settings, sets, icc
        )
        shared = (
            replace(self.data, terms=data.terms),
            self.responses,
            self.structure,
            self.transforms,
        )
        rows = TrainingSet(*shared, weights, rotate, np.zeros(len(weights)))
        for number, learner in sorted(chosen.items()):
            for response, fit in enumerate(learner.fit(rows, self._seeds(number, streams))):
                if learner.flags_outliers:
                    found = np.maximum(rows.outlier_probabilities, fit.outlier_probabilities)
                    rows.outlier_probabilities = found
                yield number, response, fit

    def rough_posterior(self, seed: np.random.SeedSequence) -> Posterior:
        """Return a short run of the reference learner's posterior. It must select features."""
        brief = self.reference.with_schedule(self.reference.settings.schedule.brief())
        *_, fit = next(self.fit_learners({0: brief}, self.data.rows.weights, [seed]))
        assert isinstance(fit.posterior, Posterior)
        return fit.posterior

    def _seeds(
        self, number: int, streams: Sequence[np.random.SeedSequence]
    ) -> list[np.random.SeedSequence]:
        """Return a learner's seed for each response, whichever other learners are being fitted."""
        stream = self.learners[number].random_stream
        peers = [k for k, learner in enumerate(self.learners) if learner.random_stream == stream]
        keys = peers.index(number) + len(peers) * np.arange(len(self.responses))
        entropy, path = streams[stream].entropy, streams[stream].spawn_key
        return [np.random.SeedSequence(entropy, spawn_key=(*path, key)) for key in keys.tolist()]


class Seeds(NamedTuple):
    """The final fit and each fold have a seed for each of the learners' random streams."""

    preliminary: np.random.SeedSequence
    final: list[np.random.SeedSequence]
    folds: list[list[np.random.SeedSequence]]

    @classmethod
    def spawn(cls, seed: np.random.SeedSequence, task: Task, n_folds: int) -> "Seeds":
        n_streams = 1 + max(learner.random_stream for learner in task.learners)
        (preliminary,) = seed.spawn(1)
        return cls(
            preliminary, seed.spawn(n_streams), [seed.spawn(n_streams) for _ in range(n_folds)]
        )
