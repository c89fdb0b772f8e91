"""The lasso, averaged over its path."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy.special import softmax

from ebpredict._ensemble.learners.base import Learner, LearnerFit
from ebpredict._ensemble.predictors import LinearPredictor
from ebpredict._ensemble.training_set import TrainingSet
from ebpredict._mixture.coefficients import in_user_units


class Lasso(Learner):
    """The mean of the pilot's path, with each knot weighted by its GCV error to the power -m/4.

    Here m is the degrees of freedom. The weights use y a second time, so it has no honest spread.
    """

    fixed_params: ClassVar[dict[str, Any]] = {"dense_background": False}
    is_sparse = True

    def fit(
        self, rows: TrainingSet, seeds: Sequence[np.random.SeedSequence]
    ) -> Iterator[LearnerFit]:
        transform, designs = self._inlier_designs(rows)
        for prepared in designs:
            design, pilot = prepared.compact, prepared.pilot
            coefs = np.zeros(design.n_features)
            weights = softmax(-0.25 * design.dof * np.log(pilot.errors))
            for weight, knot in zip(weights, pilot.knots, strict=True):
                coefs[knot.active] += weight * knot.coefs
            yield LearnerFit(LinearPredictor(transform, *in_user_units(design.scaling, coefs)))
