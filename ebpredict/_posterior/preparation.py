"""From checked data to designs that are ready for any prior."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from ebpredict._inputs.parameters import Settings
from ebpredict._inputs.training import Training
from ebpredict._model.background import Levels, is_shortened_to_rotate, rotate
from ebpredict._model.design import Design, build_designs, with_equal_scales
from ebpredict._model.origin import Origin
from ebpredict._model.outliers import Indicators, with_indicators
from ebpredict._model.pilot import Pilot, fit_pilot
from ebpredict._model.replicates import (
    average_replicates,
    average_responses,
    owners_of_rows,
    renumbered,
)
from ebpredict._model.tall import shorten_if_tall
from ebpredict._numerics.arrays import Floats, Ints
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.deferred import deferred
from ebpredict._numerics.lazy import lazy


class RowFacts(NamedTuple):
    """What the rows are like. It is settled once, for every fit to any part of them."""

    specimens: Ints | None = None  # for each row, the average of replicates that it goes into
    group_share: float = 0.0
    share_interval: tuple[float, float] = (0.0, 0.0)  # 95%, under a uniform prior


@dataclass(frozen=True)
class Prepared:
    """What does not depend on the prior, and so can serve several posteriors."""

    given: Training
    data: Training  # with replicates averaged
    facts: RowFacts
    design: Design
    compact: Design  # the same before its rotation, if its columns are then quicker to read
    eigenvalues: Floats | None  # if the design has been rotated for a background
    indicators: Indicators
    origin: Origin | None  # if it has been rotated, and was not shortened first

    @lazy
    def pilot(self) -> Pilot:
        return fit_pilot(self.compact)

    def levels(self, background: bool) -> Levels:
        if self.eigenvalues is None or not background:
            return Levels.none(self.design)
        return Levels.over(self.design, self.eigenvalues)


def prepare(
    given: Training,
    responses: Floats,
    settings: Settings,
    facts: RowFacts,
    *,
    equal_scales: bool = False,
) -> list[Prepared]:
    """For each row of `responses` in place of y. They share their columns and decompositions."""
    if settings.robust and len(responses) > 1:
        # Which rows get an indicator depends on the response.
        return [prepare(given, y[None], settings, facts)[0] for y in responses]
    data, averages = given, responses
    if facts.specimens is not None:
        specimens = renumbered(facts.specimens, given.rows.weights)
        data = average_replicates(given, specimens)
        averages = average_responses(given, specimens, responses)
        facts = facts._replace(specimens=specimens)
    # Copies can pass for a perfect fit only while the noise is to be estimated.
    discount = not settings.hyper.noise_known
    designs = build_designs(data, averages, discount_copies=discount, group_share=facts.group_share)
    indicators, eigenvalues = Indicators.none(len(data.y)), None
    if equal_scales:
        designs = with_equal_scales(designs)
    if settings.robust:
        designs[0], indicators = with_indicators(designs[0], replace(data, y=averages[0]))
    origins: list[Origin | None] = [None] * len(designs)
    if settings.background and not is_shortened_to_rotate(designs) and designs[0].n_features:
        owners = owners_of_rows(given, facts.specimens)
        origins = [Origin.of(design, *owners) for design in designs]
    designs = compact = shorten_if_tall(designs)
    if settings.background and designs[0].n_features:
        roughly = settings.schedule.is_brief and not settings.robust
        designs, eigenvalues = rotate(designs, roughly=roughly)
    if isinstance(compact[0].columns, Columns) and not deferred(designs[0].columns):
        compact = designs
    return [
        Prepared(
            replace(given, y=responses[k]),
            replace(data, y=averages[k]),
            facts,
            design,
            compact[k],
            eigenvalues,
            indicators,
            origins[k],
        )
        for k, design in enumerate(designs)
    ]
