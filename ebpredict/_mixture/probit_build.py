"""Complete the probit sampler's draws with coefficients, which it had integrated out."""

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ebpredict._data.columns.transforms import LongTailTransform
from ebpredict._design.design import Design
from ebpredict._mixture.probit import ProbitDraws
from ebpredict._mixture.ridge_term import RidgeTerm
from ebpredict._model.probit import Latent
from ebpredict._model.ridge import RidgeLevels
from ebpredict._numerics.arrays import Floats, offsets_of
from ebpredict._numerics.columns import Columns
from ebpredict._numerics.least_squares import Problem
from ebpredict._numerics.subsets import fit_subsets
from ebpredict._numerics.triangles import transposed_products
from ebpredict._sampler.draws import Draws

# Log odds for each unit of the probit scale: the factor that brings the two curves closest.
_LOGIT_PER_PROBIT = 1.702


def build_probit_draws(
    design: Design,
    levels: RidgeLevels,
    latent: Latent,
    draws: Draws,
    transform: LongTailTransform | None,
    rng: np.random.Generator,
) -> ProbitDraws:
    """Draw the coefficients and fixed effects of each sampled state, given its latent response.

    Under the prior N(0, slab (X_S'V⁻¹X_S)⁻¹), β_S is N(k b_S, k (X_S'V⁻¹X_S)⁻¹). Here k is slab/(1
    + slab), and b_S is the generalised least-squares fit to the latent response.
    """
    slabs, along = draws.latent[:, 0], draws.latent[:, 1 : 1 + latent.axes.shape[1]]
    kept = np.repeat(slabs / (1 + slabs), draws.sizes)
    shrinkages = latent.shrinkages[draws.levels, latent.n_rotated :]
    values = shrinkages * along[:, latent.n_rotated :]
    values += np.sqrt(shrinkages) * rng.standard_normal(values.shape)
    # With no intercept, the first column stays zero.
    fixed = np.zeros((draws.n_draws, 1 + len(design.scaling.forced)))
    fixed[:, fixed.shape[1] - values.shape[1] :] = values

    rotated = latent.n_rotated * bool(levels.ridges.any())
    needed = np.arange(design.n_features) if rotated else np.unique(draws.members)
    members = np.searchsorted(needed, draws.members)
    # Taking all columns gives the same array object for every class, so it is stored once.
    columns = design.columns.take(slice(None) if rotated else needed)
    # With these signs, negating a column only negates its draws.
    noise = np.copysign(1.0, draws.coefs) * rng.standard_normal(len(members))
    for level in np.unique(draws.levels):
        at_level = draws.levels == level
        entries, sizes = np.repeat(at_level, draws.sizes), draws.sizes[at_level]
        problem = Problem.of(
            Columns.of(columns), design.response, 1 / levels.row_variances[[level]]
        )
        factors = fit_subsets(problem, sizes, np.zeros_like(sizes), members[entries])[1]
        noise[entries] = transposed_products(factors, sizes, noise[entries])
    coefs = kept * draws.coefs + np.sqrt(kept) * noise

    term = RidgeTerm.exact(columns if rotated else columns[:, :0], levels.eigenvalues[:rotated])
    layout = (coefs, members, offsets_of(draws.sizes))
    fitted = sparse.csr_array(layout, (draws.n_draws, len(needed)), copy=True) @ term.columns
    gains = np.array([term.gains(ridge) for ridge in levels.ridges])
    return ProbitDraws(
        scaling=design.scaling.select(needed),
        transform=transform,
        ridge_term=term,
        ridges=levels.ridges,
        shares=np.ones((2, len(levels.ridges))),
        levels=draws.levels,
        sizes=draws.sizes,
        members=members,
        coefs=coefs,
        fixed=fixed,
        # These are most of a saved model, and their Monte Carlo error dwarfs the rounding.
        pulls=(gains[draws.levels] * (along[:, :rotated] - fitted)).astype(np.float32),
        normals=rng.permutation(ndtri((np.arange(draws.n_draws) + 0.5) / draws.n_draws)),
        # Uncertainty about a row's ridge term acts as extra noise, which flattens its log odds.
        report_scales=_LOGIT_PER_PROBIT / np.sqrt(_conditional_variances(latent)[draws.levels]),
    )


def _conditional_variances(latent: Latent) -> Floats:
    """Return, by level, a row's mean variance given the others, over that with no ridge term."""
    variances = np.average(1 / latent.diagonals, weights=latent.counts, axis=1)
    return variances / variances[0]
