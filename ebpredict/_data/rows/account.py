"""One account of how the training rows are related. It is drawn up once, and all else reads it.

It keeps three questions apart. The *population* that the rows describe follows the user's weights
as given. The *evidence* that they hold does not grow with weights, duplicates or replicates, except
in a table of counts. And *independent units* are what folds and standard errors may separate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ebpredict._data.messages import warn
from ebpredict._data.rows.counts import Evidence, count_classes, count_numbers
from ebpredict._data.rows.duplicates import may_match_by_chance
from ebpredict._data.rows.groups import independent_units, several_groups
from ebpredict._data.rows.replicates import find_class_replicates, find_replicates
from ebpredict._data.training import TrainingData
from ebpredict._numerics.arrays import Floats, Ints, reciprocal

# A true table lists each combination once. People who fill half of one give it 1.39 rows for each.
_REPEATED = 1.3


@dataclass(frozen=True)
class RowAccount:
    """Each array has an entry for each row."""

    population: Floats  # the user's weights, scaled to sum to their effective sample size
    observation_weights: Floats  # the weight in the population of the row's whole observation
    counts: Floats  # the weights that the models are fitted with
    observations: Floats  # the same, with each replicate set as one observation in all
    seen: Floats  # the separate observations that were made, however little weight they have
    units: Ints  # equal for rows that a chain of groups and duplicates joins
    duplicates: Ints  # equal for identical rows that are one observation; -1 for any other row
    by_chance: Ints  # equal for identical rows that are separate observations; -1 for any other
    replicate_sets: Ints | None
    is_table: bool

    @classmethod
    def of_numbers(
        cls,
        data: TrainingData,
        has_signal: Callable[[TrainingData], bool],
        strata: np.ndarray | None = None,
        *,
        as_frequencies: bool = False,
    ) -> "RowAccount":
        """Return the account for a numeric y. `find_replicates` explains `has_signal`.

        If the rows may have been sampled by stratum, each stratum's evidence is counted apart. If
        the model will take the weights `as_frequencies`, one heavy row can be a replicate set.
        """

        def replicates(counted: TrainingData) -> Ints | None:
            return find_replicates(data if as_frequencies else counted, has_signal)

        return cls._of(data, count_numbers(data, strata), replicates)

    @classmethod
    def of_classes(cls, data: TrainingData) -> "RowAccount":
        """Return the account for a y that numbers the classes, each of which has some weight."""
        return cls._of(data, count_classes(data), find_class_replicates)

    @classmethod
    def _of(
        cls,
        data: TrainingData,
        evidence: Evidence,
        replicates: Callable[[TrainingData], Ints | None],
    ) -> "RowAccount":
        counts, seen, sets = evidence.counts, evidence.seen, evidence.distinct
        units = independent_units(
            len(counts), several_groups(data), _joins(data, evidence.duplicates)
        )
        observations, replicate_sets = counts, replicates(_counted(data, counts, units))
        if replicate_sets is not None:
            sets = replicate_sets
            observations, seen = (
                own / np.maximum(_totals(sets, own), 1.0) for own in (counts, seen)
            )
        # Kish's effective size, in which a set of separate observations shares its weight equally.
        weights = data.rows.weights / data.rows.weights.max()
        each = _totals(sets, weights) * reciprocal(_totals(sets, seen))
        size = min(weights.sum() ** 2 / (weights @ each), observations.sum())
        population = weights * (size / weights.sum())
        links = evidence.duplicates, evidence.by_chance, replicate_sets
        return cls(
            population,
            each * (size / weights.sum()),
            counts,
            observations,
            seen,
            units,
            *links,
            evidence.is_table,
        )

    def population_for(self, influences: Floats, strata: Ints) -> Floats:
        """Return the population's weights, scaled in each stratum to the evidence that it holds.

        Kish's size takes all rows to matter alike. In a case-cohort study the heavy rows are the
        censored ones, which have little influence, so the sandwich variance allows a larger size.
        """
        # Where no row has any influence, the small constant leaves Kish's size.
        squares = self.population * (influences**2 + 1e-12)
        return self.population * (
            _totals(strata, squares)
            * reciprocal(_totals(strata, squares * self.observation_weights))
        )

    def counted(self, data: TrainingData) -> TrainingData:
        """Return the data as the models see them."""
        return _counted(data, self.counts, self.units)

    def divided(self, sources: Ints, shares: Floats) -> "RowAccount":
        """Return the account of parts of the rows, given each part's row and its share of that."""
        changes = {name: own[sources] for name, own in vars(self).items() if np.ndim(own)}
        for name in ("population", "counts", "observations", "seen"):
            changes[name] = changes[name] * shares
        return replace(self, **changes)

    def warn_if_weights_pass_for_counts(self) -> None:
        """Warn of large weights on a table that lists its rows one by one, as a survey does."""
        n_rows, total = np.count_nonzero(self.counts), self.counts.sum()
        if (
            self.is_table
            and n_rows > _REPEATED * len(np.unique(self.by_chance[self.counts > 0]))
            and total > 2 * n_rows
        ):
            warn(
                f"The rows form a table, so sample_weight is read as counts, and makes {n_rows} "
                f"rows count as {total:.4g}. If these are sampling weights, that gives false "
                "features and narrow intervals: rescale them to a mean of 1."
            )


def _joins(data: TrainingData, duplicates: Ints) -> Ints:
    """Return the duplicates that join their groups, which chance matches must not do."""
    if several_groups(data) is None:
        return duplicates
    if np.bincount(duplicates + 1)[1:].max(initial=0) <= 1:
        return duplicates
    joins, rows = duplicates.copy(), np.flatnonzero(data.rows.weights)
    joins[rows[may_match_by_chance(data.X, data.y, rows)]] = -1
    return joins


def _counted(data: TrainingData, counts: Floats, units: Ints) -> TrainingData:
    """Put the counts in place of the weights, and join the groups that share a duplicate."""
    groups = None if several_groups(data) is None else units
    return replace(data, rows=replace(data.rows, weights=counts, groups=groups))


def _totals(sets: Ints, values: Floats) -> Floats:
    """Return the total of each row's set. A row that is in none, marked -1, keeps its own value."""
    return np.where(sets < 0, values, np.bincount(sets + 1, values)[sets + 1])
