"""The steps from checked data to a design, which do not depend on the prior."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ebpredict._data.parameters import Settings
from ebpredict._data.rows.replicates import (
    average_replicates,
    average_responses,
    renumbered,
)
from ebpredict._data.training import TrainingData
from ebpredict._design.design import Design, build_designs, with_equal_scales
from ebpredict._design.rotation import rotate
from ebpredict._design.sample_rows import SampleRows
from ebpredict._design.tall import shorten_if_tall
from ebpredict._mixture.model import Mixture
from ebpredict._model.outliers import Indicators, with_indicators
from ebpredict._model.pilot import Pilot, fit_pilot
from ebpredict._model.ridge import LONG_TAU_GRID, TAU_GRID, RidgeLevels, cautious_ratios
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.columns import Columns, gram_of_rows, product_dtype
from ebpredict._numerics.deferred import deferred
from ebpredict._numerics.lazy import lazy

# Beyond this many rows and columns, the eigenvectors would be most of the cost of a fold.
_MOST_ROWS_FOR_ALL_LEVELS = 1200


class RowStructure(NamedTuple):
    """The replicate sets and the ICC, which are estimated once and reused in every fold."""

    replicate_sets: Ints | None = None  # the replicate set that each row is averaged into
    icc: float = 0.0
    icc_interval: tuple[float, float] = (0.0, 0.0)  # 95%, under a uniform prior


@dataclass(frozen=True)
class PreparedDesign:
    """A design and its decompositions, which can serve several posteriors."""

    given: TrainingData
    data: TrainingData  # with replicates averaged
    structure: RowStructure
    design: Design
    compact: Design  # the design before rotation, if its columns are then quicker to read
    eigenvalues: Floats | None  # of X X', if the design has been rotated for a ridge term
    indicators: Indicators
    sample: SampleRows | None  # set if a fit that is kept needs a compact ridge term
    gram: Floats | None  # X X', in place of a rotation, if `has_one_level`
    rivals: list[tuple[Ints, Floats]]  # this response's `CategoryTerms.chances`

    @lazy
    def pilot(self) -> Pilot:
        return fit_pilot(self.compact)

    def levels(self, ridge_term: bool) -> RidgeLevels:
        if self.eigenvalues is None or not ridge_term:
            return RidgeLevels.none(self.design)
        # Single precision cannot resolve the eigenvalues that matter at the highest levels.
        is_rough = product_dtype(self.compact.columns) is np.float32
        return RidgeLevels.over(
            self.design, self.eigenvalues, TAU_GRID if is_rough else LONG_TAU_GRID
        )

    def cautious_ratios(self, mixture: Mixture) -> Floats:
        """Return the cautious prior over the default one, at each of the mixture's levels."""
        grid, ridges = self.levels(True).ridges, [level.ridge for level in mixture.levels]
        # A fit at one level has no grid of levels to reweigh.
        return cautious_ratios(len(grid))[np.searchsorted(grid[:-1], ridges)]

    def for_selection(self, settings: Settings) -> "PreparedDesign":
        """Return the design of the paper's posterior, in which no confounder is forced."""
        if len(self.given.confounders):
            given = replace(self.given, confounders=self.given.confounders[:0])
            return prepare(given, given.y[None], settings.without_ridge_term(), self.structure)[0]
        unrotated = replace(self, design=self.compact, eigenvalues=None, sample=None)
        vars(unrotated)["pilot"] = self.pilot
        return unrotated


def has_one_level(design: Design) -> bool:
    """Return whether a design is so large that one level of the ridge term can stand for all."""
    return min(design.columns.shape) > _MOST_ROWS_FOR_ALL_LEVELS


def averaged_designs(
    given: TrainingData, responses: Floats, settings: Settings, structure: RowStructure
) -> tuple[list[Design], TrainingData, Floats, RowStructure]:
    """Average any replicates. Return the designs, and the data, responses and sets behind them."""
    data, averages = given, responses
    if structure.replicate_sets is not None:
        replicate_sets = renumbered(structure.replicate_sets, given.rows.weights)
        data = average_replicates(given, replicate_sets)
        averages = average_responses(given, replicate_sets, responses)
        structure = structure._replace(replicate_sets=replicate_sets)
    # Duplicate rows can pass for a perfect fit only if the noise variance is to be estimated.
    discount = not settings.hyper.noise_known
    designs = build_designs(data, averages, discount_duplicates=discount, icc=structure.icc)
    return designs, data, averages, structure


def prepare(
    given: TrainingData,
    responses: Floats,
    settings: Settings,
    structure: RowStructure,
    *,
    kernel_columns: int | None = None,
) -> list[PreparedDesign]:
    """Return a design for each row of `responses` in place of y. They share their columns.

    If X holds a kernel's features, which keep their scales, they are of `kernel_columns` columns.
    """
    if settings.robust and len(responses) > 1:
        # Which rows get an indicator depends on the response.
        return [prepare(given, y[None], settings, structure)[0] for y in responses]
    designs, data, averages, structure = averaged_designs(given, responses, settings, structure)
    indicators, eigenvalues = Indicators.none(len(data.y)), None
    if kernel_columns is not None:
        designs = with_equal_scales(designs)
    if settings.robust:
        designs[0], indicators = with_indicators(designs[0], replace(data, y=averages[0]))
    whole, sample, gram = designs[0], None, None
    designs = compact = shorten_if_tall(designs)
    is_brief, may_defer = settings.schedule.is_brief, not settings.robust and kernel_columns is None
    # With a known noise variance, the level depends too much on the configuration.
    is_settled = has_one_level(designs[0]) and not settings.hyper.noise_known
    if settings.ridge_term and is_brief and not settings.robust and is_settled:
        gram = gram_of_rows(designs[0].columns, designs[0].n_features, roughly=True)
    elif settings.ridge_term and designs[0].n_features:
        designs, eigenvalues = rotate(designs, may_defer=may_defer)
        if not is_brief:
            sample = SampleRows.of(whole, designs[0], eigenvalues, data, kernel_columns)
    if isinstance(compact[0].columns, Columns) and not deferred(designs[0].columns):
        compact = designs
    return [
        PreparedDesign(
            replace(given, y=responses[k]),
            replace(data, y=averages[k]),
            structure,
            design,
            compact[k],
            eigenvalues,
            indicators,
            sample,
            gram,
            data.terms.chances(k, data.candidates),
        )
        for k, design in enumerate(designs)
    ]
