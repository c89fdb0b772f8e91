"""A category as one term of the model: a random effect for each of its levels.

The effects are ``root @ N(0, τσ²I)``. For plain levels the root is the identity, and for ordered
ones it can also be a trend with a short random walk. A term is in the model or out of it as a
whole, under a feature's prior odds. Stepwise selection finds the terms that are in. Single columns
compete with them there, and are then left to the sampler.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import logsumexp, softmax

from ebpredict._data.parameters import Settings
from ebpredict._data.rows.replicates import average_replicates, average_responses, renumbered
from ebpredict._data.training import CategoryTerms, TrainingData
from ebpredict._design.design import Design, build_designs
from ebpredict._model.prior import log_size_penalty
from ebpredict._numerics.arrays import Floats, Ints, find_among
from ebpredict._numerics.weighted import quantiles

# The variance of a term's effects over the noise's is equally likely to be each of these.
_TAUS = np.geomspace(1e-3, 1e4, 22)
# The walk's variance over the trend's. Strong bends can take plain levels as a second term.
_WALK = 0.1
# The search holds the inner products of the most promising columns and levels, up to so many.
_MOST_SINGLES, _MOST_LEVELS = 200, 2500
_MOST_STEPS, _SWEEPS, _NEGLIGIBLE = 50, 2, 1e-3
# With `robust`, this share of y at each end is pulled in, so that no outlier decides the search.
_WINSORISED = 0.05


class _Term(NamedTuple):
    columns: Ints  # of X
    root: Floats  # (columns, effects)
    log_weight: float


def with_category_terms(
    data: TrainingData,
    responses: Floats,
    settings: Settings,
    replicate_sets: Ints | None = None,
    icc: float = 0.0,
) -> TrainingData:
    """Return the data with the terms that any response calls for."""
    data = replace(data, terms=CategoryTerms())
    # A limit on the number of features is left to the sampler, which can enforce it.
    if settings.hyper.max_size is not None or not (wholes := _whole_terms(data)):
        return data
    units = data
    if replicate_sets is not None:
        sets = renumbered(replicate_sets, data.rows.weights)
        units, responses = average_replicates(data, sets), average_responses(data, sets, responses)
    if settings.robust:
        ends = quantiles(responses, units.rows.weights, [_WINSORISED, 1 - _WINSORISED])
        responses = responses.clip(*ends[..., None])
    designs = build_designs(units, responses, discount_duplicates=True, icc=icc)
    terms, vectors = _shortlist(data, designs, wholes)
    if not terms:
        return data
    assert data.layout is not None
    n_features = np.count_nonzero(np.isin(data.layout.starts[:-1], data.candidates))
    penalty = log_size_penalty(int(n_features), settings.hyper.a, settings.hyper.c)
    search = _Search(terms, vectors, designs, int(n_features), penalty)
    slots = search.run()

    covariances: dict[bytes, tuple[Ints, Floats]] = {}
    for number, tau in search.taus.items():
        if len((term := terms[number]).columns) > 1:
            _, before = covariances.get(term.columns.tobytes(), (None, 0.0))
            covariances[term.columns.tobytes()] = (
                term.columns,
                before + tau * term.root @ term.root.T,
            )
    is_whole, rivals = np.array([len(term.columns) > 1 for term in terms]), []
    for winner, chances in slots:
        # Where no whole term is in, the sampler itself weighs the single columns.
        takes_part = is_whole | (winner is not None and is_whole[winner])
        if len(kept := np.flatnonzero(takes_part & (chances.max(axis=0) > _NEGLIGIBLE))):
            rivals.append((np.array([terms[k].columns[0] for k in kept]), chances[:, kept]))
    return replace(data, terms=CategoryTerms(list(covariances.values()), rivals))


def _whole_terms(data: TrainingData) -> list[_Term]:
    """Return the terms of the categories. One with two levels is just a column."""
    if data.layout is None or not data.layout.levels:
        return []
    is_free, terms = data.prior_weights > 0, []
    is_free[data.fixed] = False
    for feature, span in data.layout.spans().items():
        columns, levels = np.arange(span.start, span.stop), data.layout.levels[feature]
        if len(levels) < 3 or np.count_nonzero(is_free[span]) < 2:
            continue
        roots = [np.eye(len(levels))]
        if (order := data.layout.categories.orders.get(feature)) is not None:
            roots.append(_ordered_root(levels, order))
        weight = np.log(data.prior_weights[span].max() * (len(levels) - 1) / len(roots))
        terms += [_Term(columns[is_free[span]], root[is_free[span]], weight) for root in roots]
    return terms


def _ordered_root(levels: list[object], order: list[object]) -> Floats:
    """Return a trend and a random walk along the order. A blank has an effect of its own."""
    places = {str(level): place for place, level in enumerate(order)}
    ranks = np.array([places[str(level)] for level in levels if level is not None])
    steps = (ranks[:, None] > np.sort(ranks)[:-1]).astype(np.float64)
    steps -= steps.mean(axis=0)
    walk = steps * np.sqrt(_WALK * len(ranks) / np.sum(steps**2))
    root = np.column_stack([(ranks - ranks.mean()) / ranks.std(), walk])
    return linalg.block_diag(root, np.eye(len(levels) - len(ranks)))


def _shortlist(
    data: TrainingData, designs: list[Design], wholes: list[_Term]
) -> tuple[list[_Term], list[Floats]]:
    """Return the terms that y is most correlated with, and their vectors in units of the noise."""
    design, features = designs[0], designs[0].scaling.features
    responses = np.array([each.response for each in designs])
    scores = design.dof * np.max(design.columns.times(responses) ** 2, axis=1, initial=0.0)
    places = [find_among(features, term.columns) for term in wholes]
    strengths = [np.sum(scores[own] - 1) / np.sqrt(max(len(own), 1)) for _, own in places]
    terms, vectors, room = [], [], _MOST_LEVELS
    for number in np.argsort(-np.round(strengths, 6), kind="stable"):
        (varies, own), term = places[number], wholes[number]
        if len(own) and room > 0:
            levels = design.columns.take(own) * design.scaling.scales[own, None]
            terms.append(term)
            vectors.append(term.root[varies].T @ levels)
            room -= len(own)
    for place in np.argsort(-scores.round(6), kind="stable")[: _MOST_SINGLES if terms else 0]:
        weight = np.log(data.prior_weights[features[place]])
        terms.append(_Term(features[[place]], np.ones((1, 1)), weight))
        vectors.append(design.columns.take(np.array([place])) * np.sqrt(design.n_observations))
    return terms, vectors


class _Search:
    """Stepwise selection on the inner products a'V⁻¹b, where V is the covariance so far."""

    def __init__(
        self,
        terms: list[_Term],
        vectors: list[Floats],
        designs: list[Design],
        n_features: int,
        penalty: float,
    ) -> None:
        stack = np.vstack([*vectors, *(design.response for design in designs)])
        self.gram, self.sizes = stack @ stack.T, np.array([len(own) for own in vectors])
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.responses = np.arange(self.sizes.sum(), len(stack))
        self.log_weights = np.array([term.log_weight for term in terms]) - penalty
        self.dof, self.n_features = designs[0].dof, n_features
        self.taus: dict[int, float] = {}  # of the terms that are in, by their numbers

    def run(self) -> list[tuple[int | None, Floats]]:
        """Return each term that is in, and then None, with every term's chance in its place."""
        for _ in range(_SWEEPS):
            while len(self.taus) < min(_MOST_STEPS, self.dof / 3) and self._step()[0] is not None:
                pass
            # An early term took the later ones for noise, so each is judged again.
            slots = []
            for number in list(self.taus):
                self._update(number, -self.taus.pop(number))
                slots.append(self._step())
        return [*(slot for slot in slots if slot[0] is not None), self._step()]

    def _step(self) -> tuple[int | None, Floats]:
        """Add the best term if it beats none. Return it, and the chances by response and term."""
        fits, size = self._log_likelihoods(), len(self.taus)
        odds = logsumexp(fits, axis=2) - np.log(len(_TAUS)) + self.log_weights
        odds += np.log((size + 1) / max(self.n_features - size, size + 1))
        chances = softmax(np.c_[odds, np.zeros(len(odds))], axis=1)[:, :-1]
        best = int(odds.max(axis=0).round(6).argmax())
        if chances.sum(axis=1).max() <= 0.5 or odds[:, best].max() <= -np.log(2):
            return None, chances
        self.taus[best] = float(np.exp(softmax(fits[:, best].sum(axis=0)) @ np.log(_TAUS)))
        self._update(best, self.taus[best])
        return best, chances

    def _log_likelihoods(self) -> Floats:
        """Return the gains by response, term and τ. They are -inf for a term that is in."""
        fits = np.full((len(self.responses), len(self.sizes), len(_TAUS)), -np.inf)
        totals = np.maximum(self.gram.diagonal()[self.responses], 1e-12)[:, None, None]
        is_out = ~np.isin(np.arange(len(self.sizes)), list(self.taus))
        for size in np.unique(self.sizes[is_out]):
            numbers = np.flatnonzero(is_out & (self.sizes == size))
            own = self.starts[numbers, None] + np.arange(size)
            eigenvalues, axes = np.linalg.eigh(self.gram[own[:, :, None], own[:, None]])
            squares = np.einsum("rtj,tjk->rtk", self.gram[self.responses][:, own], axes) ** 2
            variances = 1 + eigenvalues.clip(0)[..., None] * _TAUS
            left = 1 - np.einsum("rtk,tkg->rtg", squares, _TAUS / variances) / totals
            deviances = np.log(variances).sum(axis=1) + self.dof * np.log(left.clip(1e-12))
            fits[:, numbers] = -0.5 * deviances
        return fits

    def _update(self, number: int, tau: float) -> None:
        """Add τ times a term's covariance to V, by Woodbury's formula."""
        own = self.gram[self.starts[number] :][: self.sizes[number]]
        inner = own[:, self.starts[number] :][:, : len(own)] + np.eye(len(own)) / tau
        self.gram = self.gram - own.T @ np.linalg.solve(inner, own)
