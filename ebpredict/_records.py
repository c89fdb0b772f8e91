"""All that a fitted estimator keeps, beside its public attributes. None of it describes a row.

`fit` fills the four records in turn. A field that an estimator has no use for stays empty.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ebpredict._data.columns.gaps import GapScale
from ebpredict._data.columns.profile import Profile
from ebpredict._data.columns.table import Table
from ebpredict._data.columns.typicality import Typicality
from ebpredict._ensemble.model import StackedEnsemble
from ebpredict._ensemble.predictors import Line
from ebpredict._explanation.findings import Findings
from ebpredict._mixture.model import Mixture
from ebpredict._mixture.probit import ProbitDraws
from ebpredict._mixture.selection import Selection
from ebpredict._model.confounding import Confounding
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._outcomes.classification.label_sets import LabelSets
from ebpredict._outcomes.classification.model import ClassLink
from ebpredict._outcomes.regression.mixed import MixedOutOfFold, ScaleLink
from ebpredict._outcomes.regression.out_of_fold import OutOfFoldPredictive
from ebpredict._outcomes.survival.model import SurvivalLink
from ebpredict._posterior.noise_terms import NoiseTerms

_UNSET: Any = None


@dataclass
class Encoder:
    """The map from the user's table to numbers, and the distribution of those numbers."""

    other_labels: list[Any] | None = None  # of the columns, if they are not all text
    forced: list[int] = field(default_factory=list)  # among the user's columns
    table: Table = _UNSET  # it holds the factor model
    profile: Profile = _UNSET
    typicality: Typicality | None = None


@dataclass
class Components:
    """What predicts a score from those numbers."""

    mixture: Mixture = _UNSET  # the plain regressor's
    prior_ratios: Floats = _UNSET  # for that mixture's levels; see `cautious_ratios`
    ensembles: list[StackedEnsemble] = field(default_factory=list)
    probits: list[ProbitDraws] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)  # each output's, if it is linear in X


@dataclass
class Link:
    """The calibration from the score to the outcome's distribution."""

    gaps: GapScale = field(default_factory=GapScale)
    doubts_trends: bool = False  # whether values beyond the training range widen the intervals
    noise: NoiseTerms | None = None  # the plain regressor's
    scales: list[ScaleLink] = field(default_factory=list)  # of a number, one for each ensemble
    shift: float = 0.0  # what the weights add to the plain classifier's log odds
    line_factor: float = 1.0  # on the plain classifier's mean coefficients, with linear=True
    classes: ClassLink = _UNSET
    label_sets: list[LabelSets] = field(default_factory=list)  # by class
    survival: SurvivalLink = _UNSET  # of times or of ordered classes, for the last ensemble
    in_days: bool = False  # whether the times were timedeltas
    ranks: Ints | None = None  # of ordered classes
    order_weight: float = 0.0


@dataclass
class Report:
    """The out-of-fold results, and the figures for `summary()`."""

    selections: list[Selection] = field(default_factory=list)  # a CV estimator's, by output
    gap_probabilities: Floats = field(default_factory=lambda: np.empty(0))  # of each indicator
    held_out: OutOfFoldPredictive | MixedOutOfFold = _UNSET
    mean_contributions: Floats | float = 0.0  # over the training rows, by column and output
    findings: list[Findings] = field(default_factory=list)  # by output
    sentences: list[str] = field(default_factory=list)
    actions: list[str] = field(default_factory=list)  # sentences on what the fit did about the data
    confounding: Confounding = field(default_factory=Confounding)
