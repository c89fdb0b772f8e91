"""From the classifier's two samples to one set of draws.

Once the classes are separated, the probit likelihood is flat, and stays in doubt however far
apart they lie. A regression on the classes is Fisher's discriminant, which does see the gap.
Its draws join the probit's, and more of them the more tightly the classes cluster.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ebpredict._mixture.model import RotatedData
from ebpredict._mixture.probit import ProbitDraws
from ebpredict._model.background import Levels
from ebpredict._model.design import Design
from ebpredict._model.gaussian import noise_variances
from ebpredict._model.probit import Latent
from ebpredict._model.views import LongTailView
from ebpredict._model.weights import SubsetWeights
from ebpredict._numerics.arrays import Floats, offsets_of
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.least_squares import Problem
from ebpredict._numerics.subsets import fit_subsets
from ebpredict._numerics.triangles import transposed_products
from ebpredict._sampler.draws import Draws, join

# Log odds for each unit of the probit scale: the factor that brings the two curves closest.
_LOGIT_PER_PROBIT = 1.702
# The probit model always keeps a say, and the discriminant never sees less overlap than this.
_LARGEST_SHARE, _LEAST_OVERLAP = 0.9, 0.02


class Clusters(NamedTuple):
    """The regression on the classes."""

    draws: Draws
    noise_sds: Floats
    overlaps: Floats  # the share of the classes' variance that each draw leaves in a new row
    share: float  # of the final draws

    @classmethod
    def of(cls, design: Design, latent: Latent, weights: SubsetWeights, draws: Draws) -> "Clusters":
        variances = noise_variances(weights, draws.levels, draws.sizes, draws.rss)
        fitted = (draws.sizes + len(design.units.forced)) / design.dof
        overlaps = (design.n_observations - 1) * variances * _noise_left(latent)[draws.levels]
        overlaps = np.clip(overlaps * (1 + fitted), _LEAST_OVERLAP, 1.0)
        tightness = min((1 - float(overlaps.mean())) / _LARGEST_SHARE, 1.0)
        share = _LARGEST_SHARE * tightness**2 * design.standardise.centre
        return cls(draws, np.sqrt(variances), overlaps, round(share, 3))


class _Terms(NamedTuple):
    """For each draw, its linear predictor as far as the sampler's output gives it."""

    gains: Floats  # on the least-squares coefficients
    coef_sds: Floats  # on their standard errors
    spreads: Floats  # on the background's
    responses: Floats  # in the rotated rows, for the background to fit
    fixed: Floats


def build_probit_draws(
    design: Design,
    levels: Levels,
    latent: Latent,
    probit: Draws,
    clusters: Clusters,
    view: LongTailView,
    rng: np.random.Generator,
) -> ProbitDraws:
    """Mix the two samples, and draw the coefficients that the sampler had integrated out."""
    n_clustered = round(clusters.share * probit.n_draws)
    chosen = np.linspace(0, clusters.draws.n_draws - 1, n_clustered).astype(int)
    probit = probit.take(
        np.linspace(0, probit.n_draws - 1, probit.n_draws - n_clustered).astype(int)
    )
    parts = (
        _probit_terms(design, latent, probit, rng),
        _cluster_terms(design, latent, clusters, chosen, rng),
    )
    terms = _Terms._make(np.concatenate(pair) for pair in zip(*parts, strict=True))
    draws = join([probit._replace(latent=probit.latent[:, :0]), clusters.draws.take(chosen)])

    rotated = latent.n_rotated
    needed = np.arange(design.n_features) if rotated else np.unique(draws.members)
    members, columns = np.searchsorted(needed, draws.members), design.columns.take(needed)
    # The signs make the draws the same whichever way a column points.
    noise = np.copysign(1.0, draws.coefs) * rng.standard_normal(len(members))
    for level in np.unique(draws.levels):
        at_level = draws.levels == level
        entries, sizes = np.repeat(at_level, draws.sizes), draws.sizes[at_level]
        problem = Problem.of(
            Columns.of(columns), design.response, 1 / levels.row_variances[[level]]
        )
        factors = fit_subsets(problem, sizes, np.zeros_like(sizes), members[entries])[1]
        noise[entries] = transposed_products(factors, sizes, noise[entries])
    coefs = np.repeat(terms.gains, draws.sizes) * draws.coefs
    coefs += np.repeat(terms.coef_sds, draws.sizes) * noise

    data = RotatedData(columns[:, :rotated], np.empty(0), levels.eigenvalues[:rotated])
    layout = (coefs, members, offsets_of(draws.sizes))
    fitted = sparse.csr_array(layout, (draws.n_draws, len(needed)), copy=True) @ data.columns
    gains = np.array([data.gains(ridge) for ridge in levels.ridges])
    # What the background leaves unknown about a row is noise, as far as its log odds go.
    unknown = terms.spreads**2 * (_noise_left(latent)[draws.levels] - 1)
    return ProbitDraws(
        units=design.units.select(needed),
        view=view,
        data=data,
        ridges=levels.ridges,
        levels=draws.levels,
        sizes=draws.sizes,
        members=members,
        coefs=coefs,
        fixed=terms.fixed,
        pulls=gains[draws.levels] * (terms.responses - fitted),
        normals=rng.permutation(ndtri((np.arange(draws.n_draws) + 0.5) / draws.n_draws)),
        spreads=terms.spreads,
        report_scales=_LOGIT_PER_PROBIT / np.sqrt(1 + np.maximum(unknown, 0.0)),
    )


def _probit_terms(design: Design, latent: Latent, draws: Draws, rng: np.random.Generator) -> _Terms:
    slabs, along = draws.latent[:, 0], draws.latent[:, 1 : 1 + latent.axes.shape[1]]
    kept, shrinkages = slabs / (1 + slabs), latent.shrinkages[draws.levels, latent.n_rotated :]
    values = shrinkages * along[:, latent.n_rotated :]
    values += np.sqrt(shrinkages) * rng.standard_normal(values.shape)
    # With no intercept, its place stays empty.
    fixed = np.zeros((draws.n_draws, 1 + len(design.units.forced)))
    fixed[:, fixed.shape[1] - values.shape[1] :] = values
    return _Terms(kept, np.sqrt(kept), np.ones(len(kept)), along[:, : latent.n_rotated], fixed)


def _cluster_terms(
    design: Design, latent: Latent, clusters: Clusters, chosen: np.ndarray, rng: np.random.Generator
) -> _Terms:
    """The discriminant's log odds are those of two normal classes along the fitted values."""
    units, overlaps, n = design.units, clusters.overlaps[chosen], design.n_observations
    mean = np.average(latent.signs, weights=latent.counts)
    per_class_unit = 2 / (overlaps * (1 - mean**2)) / _LOGIT_PER_PROBIT
    gains = per_class_unit * units.y_scale
    sds = gains * clusters.noise_sds[chosen]
    fixed = gains[:, None] * np.append(0.0, units.forced_scores)
    fixed += sds[:, None] * rng.standard_normal(fixed.shape)
    prior_odds = np.log((1 + mean) / (1 - mean)) / _LOGIT_PER_PROBIT
    fixed[:, 0] += np.sqrt(n) * (prior_odds + per_class_unit * mean * (1 - overlaps))
    return _Terms(gains, sds, sds, np.outer(gains, design.response[: latent.n_rotated]), fixed)


def _noise_left(latent: Latent) -> Floats:
    """By level, a row's variance given the other rows, over that with no background."""
    variances = np.average(1 / latent.diagonals, weights=latent.counts, axis=1)
    return variances / variances[0]
