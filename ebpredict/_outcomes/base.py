"""What the CV estimators' shared `fit` asks of an outcome."""

from abc import ABC, abstractmethod
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ebpredict._data.columns.gaps import Filled
from ebpredict._data.rows.folds import Folds
from ebpredict._data.training import TrainingData
from ebpredict._ensemble.task import Task
from ebpredict._mixture.selection import Selection
from ebpredict._numerics.progress import Progress


class OutcomeFit(Protocol):
    """The calibrated ensemble, and what the user is told about it."""

    @property
    def task(self) -> Task: ...

    @property
    def notes(self) -> list[str]:
        """The warnings about the data, which `diagnostics_` and `summary()` keep."""

    def learner_table(self) -> dict[str, Any]: ...

    def selections(self) -> list[Selection]:
        """The sampled configurations of the encoded columns, for each response."""

    def diagnostics(self) -> dict[str, Any]: ...

    def sampling_problems(self) -> list[str]: ...


Fit = TypeVar("Fit", bound=OutcomeFit)


class Outcome(ABC, Generic[Fit]):
    """The checked training data, with a y of one kind."""

    filled: Filled  # the given rows
    data: TrainingData

    @abstractmethod
    def split(
        self, cv: Any, given: tuple[Any, Any, Any], rng: np.random.Generator
    ) -> tuple[Folds, list[str]]:
        """Return the folds, and notes on them. `given` is the user's X, y and groups."""

    def make_task(
        self, folds: Folds, shared: dict[str, Any], *, linear: bool
    ) -> tuple[Task, list[str]]:
        """Return the learners with their data, and notes. `shared` has options for sampling."""
        return Task.of(folds, shared, linear=linear)

    @abstractmethod
    def fit(
        self, task: Task, folds: Folds, seed: np.random.SeedSequence, progress: Progress
    ) -> Fit:
        """Encode y, cross-validate and stack the learners, and calibrate the ensemble."""
