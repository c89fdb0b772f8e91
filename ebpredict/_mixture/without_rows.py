"""The last step of a fit, which takes from its posterior whatever describes single rows."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ebpredict._data.training import SharedLoadings
from ebpredict._design.design import Scaling
from ebpredict._design.sample_rows import SampleRows
from ebpredict._mixture.model import LevelFits, Mixture
from ebpredict._mixture.probit import ProbitDraws
from ebpredict._mixture.ridge_term import Compression, RidgeTerm, duals_of
from ebpredict._numerics.arrays import Floats, Ints, evenly_spaced, reciprocal

# The variance of the ridge coefficients between a probit's draws is measured on this many.
_MOST_DRAWS = 100
# Components stay apart if their log noise variances differ this much, which keeps the long tails.
_NOISE_STEP = 0.5


def mixture_without_rows(
    mixture: Mixture, sample: SampleRows | None, shared: SharedLoadings
) -> Mixture:
    """Return the mixture with a compact ridge term, if there is a `sample`, and the same mean."""
    discounts = np.ones(len(mixture.ridge_term.eigenvalues))
    scaling, loadings = _without_thin_loadings(mixture.scaling)
    scores = scaling.forced_scores - loadings @ mixture.mean_coefs()
    mixture = replace(mixture, scaling=replace(scaling, forced_scores=scores))
    if len(mixture.scaling.centres) > (p := mixture.n_features):
        discounts, mixture = _outliers_discounts(mixture), _without_indicators(mixture)
    exact, levels, n_columns = mixture.ridge_term, mixture.levels, len(mixture.scaling.centres)
    ridges = np.array([level.ridge for level in levels])
    if not ridges.any():
        levels = [replace(level, pull=np.empty(0)) for level in levels]
        return replace(mixture, levels=levels, ridge_term=RidgeTerm.none(n_columns))
    if sample is None:
        # The other axes have the eigenvalue 0, and their pulls are residuals of y.
        spanned = np.argsort(exact.eigenvalues)[-p:]
        roots = np.sqrt(discounts[spanned])
        eigenvalues = (discounts * exact.eigenvalues)[spanned]
        term = RidgeTerm.exact(exact.columns[:, spanned] * roots, eigenvalues)
        levels = [replace(level, pull=level.pull[spanned] / roots) for level in levels]
        return replace(mixture, levels=levels, ridge_term=term)
    step = Compression.of(exact, mixture.scaling, ridges, sample, shared)
    discounted, learnt = (
        np.sum(1 - 1 / (1 + np.outer(ridges, each * exact.eigenvalues)), axis=1)
        for each in (discounts, 1.0)
    )
    shares = step.shares((learnt - discounted) * reciprocal(learnt))
    means = (exact.columns[:p] @ np.array([level.pull for level in levels]).T).T
    term = step.term([level.weights.sum() for level in levels] @ means, n_columns)
    pulls = means @ duals_of(term)[:p]
    levels = [
        replace(level, pull=pull, row_share=float(row_share), coef_share=float(coef_share))
        for level, pull, row_share, coef_share in zip(levels, pulls, *shares, strict=True)
    ]
    return replace(mixture, levels=levels, ridge_term=term)


def draws_without_rows(
    draws: ProbitDraws, sample: SampleRows | None, shared: SharedLoadings
) -> ProbitDraws:
    """Return the draws with a compact ridge term, if there is a `sample`, and the same mean.

    Each draw has a mean of the ridge coefficients, which follows its latent response. What the
    compact term cannot hold of that becomes variance.
    """
    exact, features = draws.ridge_term, draws.scaling.features
    if len(draws.scaling.thin):
        scaling, loadings = _without_thin_loadings(draws.scaling)
        moved = draws.coef_matrix() @ loadings.T + draws.pulls @ (loadings @ exact.columns).T
        draws = replace(draws, scaling=scaling, fixed=draws.fixed - np.c_[0 * moved[:, :1], moved])
    if sample is None or not len(exact.eigenvalues):
        return draws
    step = Compression.of(exact, draws.scaling, draws.ridges, sample, shared)
    # In the remainder, the ridge term takes back this much of each selected coefficient.
    taken = np.repeat(1 - step.coef_shares[draws.levels], draws.sizes) * draws.coefs
    moved = replace(draws, coefs=taken).coef_matrix()
    mean = draws.report_scales / draws.report_scales.sum()
    term = step.term(exact.columns @ (mean @ draws.pulls) + mean @ moved, len(features))
    duals = duals_of(term)
    pulls = draws.pulls @ (exact.columns.T @ duals) + moved @ duals

    few = evenly_spaced(np.arange(len(pulls)), _MOST_DRAWS)
    lost = draws.pulls[few] @ exact.columns.T + moved[few] - pulls[few] @ term.columns.T
    learnt = draws.ridges * (1 - step.coef_shares) * (len(features) - len(step.eigenvalues))
    unlearnt = min(float(np.sum(np.square(lost))) / (learnt[draws.levels[few]].sum() or 1.0), 1.0)
    return replace(
        draws,
        ridge_term=term,
        shares=step.shares(unlearnt),
        coefs=draws.coefs - taken,
        pulls=pulls.astype(draws.pulls.dtype),
    )


def _without_thin_loadings(scaling: Scaling) -> tuple[Scaling, Floats]:
    """Return the scaling without the features' means in small levels, and what was taken from it.

    The effects of those levels keep their mean, and become independent of the features'.
    """
    taken = scaling.loadings * np.isin(np.arange(len(scaling.forced)), scaling.thin)[:, None]
    return replace(scaling, loadings=scaling.loadings - taken, thin=scaling.thin[:0]), taken


def _outliers_discounts(mixture: Mixture) -> Floats:
    """Return the factors on Z'Z's eigenvalues that give each axis the variance that outliers leave.

    The ridge coefficients move with the indicators' coefficients, which are about to go.
    """
    exact, p, eigenvalues = mixture.ridge_term, mixture.n_features, mixture.ridge_term.eigenvalues
    ridges = np.array([level.ridge for level in mixture.levels])
    masses = np.array([level.masses.sum() for level in mixture.levels])

    def variances(shares: Floats) -> Floats:
        return masses * ridges @ (1 / (1 + np.outer(ridges, shares * eigenvalues)))

    wanted = variances(np.ones(len(eigenvalues)))
    for level in mixture.levels:
        if level.ridge and (is_indicator := level.selected >= p).any():
            columns = exact.columns[level.selected[is_indicator]]
            covariance = _covariance(level, is_indicator, mixture.coef_spread)
            spreads = np.sum(covariance @ columns * columns, axis=0)
            wanted += eigenvalues * exact.gains(level.ridge) ** 2 * spreads
    # This is a bisection on the logarithm, between a millionth of each eigenvalue and all of it.
    shares = np.ones(len(eigenvalues))
    for step in 1e-3 ** (0.5 ** np.arange(24)):
        shares = np.where(variances(shares * step) <= wanted, shares * step, shares)
    return shares


def _covariance(level: LevelFits, chosen: np.ndarray, coef_spread: float) -> Floats:
    """Return the covariance of some selected coefficients, times the level's probability."""
    coefs, means = level.coef_matrix()[:, chosen], level.mean_coefs()[chosen]
    total = (coefs.T * level.weights @ coefs).toarray() - level.weights.sum() * np.outer(
        means, means
    )
    masses, places = coef_spread * level.masses, np.cumsum(chosen) - 1
    for index, members, _, factor in level.unpack(np.flatnonzero(np.diff(coefs.indptr))):
        root, held = factor[:, chosen[members]], places[members[chosen[members]]]
        total[np.ix_(held, held)] += masses[index] * root.T @ root
    return total


def _without_indicators(mixture: Mixture) -> Mixture:
    """Integrate out the outlier indicators, whose terms hold their rows' cells and responses.

    To a new row an indicator is only a shift of the fixed effects. So a column for each fixed
    effect takes the place of them all, and components that differ only in their outliers are merged
    into one with the same mean and covariance.
    """
    scaling, p = mixture.scaling, mixture.n_features
    moved = np.flatnonzero(scaling.loadings[:, p:].any(axis=1))
    n_forced = len(moved)
    constants = -scaling.centres[p:] / scaling.scales[p:] / (scaling.intercept_norm or 1.0)
    shifts = np.vstack([constants, -scaling.loadings[moved, p:]])
    scaling = replace(
        scaling,
        centres=np.r_[scaling.centres[:p], -scaling.intercept_norm, np.zeros(n_forced)],
        scales=np.r_[scaling.scales[:p], np.ones(1 + n_forced)],
        loadings=np.hstack(
            [
                scaling.loadings[:, :p],
                -1.0 * (np.arange(len(scaling.forced))[:, None] == np.append(-1, moved)),
            ]
        ),
    )
    levels = [_merged(level, shifts, p, mixture.coef_spread) for level in mixture.levels]
    exact = mixture.ridge_term
    columns = np.vstack([exact.columns[:p], np.zeros((1 + n_forced, exact.columns.shape[1]))])
    term = RidgeTerm.exact(columns, exact.eigenvalues)
    return replace(mixture, scaling=scaling, levels=levels, ridge_term=term)


def _merged(level: LevelFits, shifts: Floats, p: int, coef_spread: float) -> LevelFits:
    """`shifts` has each indicator's effect on the fixed effects, and p counts the features."""
    if not (level.selected >= p).any():
        return level
    alike: dict[tuple[bytes, int], list[tuple[int, Floats]]] = defaultdict(list)
    for index, members, coefs, factor in level.unpack(np.arange(len(level.sizes))):
        order = np.argsort(members)
        columns, terms = level.selected[members[order]], np.vstack([coefs, factor])[:, order]
        count = np.searchsorted(columns, p)
        terms = np.hstack([terms[:, :count], terms[:, count:] @ shifts[:, columns[count:] - p].T])
        noise = int(np.log(level.noise_variances[index]) // _NOISE_STEP)
        alike[columns[:count].tobytes(), noise].append((index, terms))

    masses = level.masses
    sets: list[Ints] = []
    weights, variances, dofs, means, factors = [], [], [], [], []
    for (key, _), parts in alike.items():
        indices, firsts = [index for index, _ in parts], np.array([terms[0] for _, terms in parts])
        shares = level.weights[indices]
        mean, mass = shares @ firsts / shares.sum(), masses[indices].sum()
        roots = [np.sqrt(masses[index] / mass) * terms[1:] for index, terms in parts]
        roots.append(np.sqrt(shares / (mass * coef_spread))[:, None] * (firsts - mean))
        # With the columns reversed, QR gives a lower triangle F whose F'F is the covariance.
        stacked = np.vstack([*roots, np.zeros((len(mean), len(mean)))])
        factor = np.asarray(np.linalg.qr(stacked[:, ::-1], "r"))[::-1, ::-1]
        heaviest = indices[shares.argmax()]
        sets.append(np.append(np.frombuffer(key, level.selected.dtype), p + np.arange(len(shifts))))
        weights.append(shares.sum())
        variances.append(
            level.noise_variances[heaviest] * mass / masses[heaviest] * shares.max() / shares.sum()
        )
        dofs.append(level.dofs[heaviest])
        means.append(mean)
        factors.append(factor[np.tri(len(mean), dtype=bool)])
    selected, members = np.unique(np.concatenate(sets), return_inverse=True)
    sizes = np.array([len(mean) for mean in means])
    return LevelFits(
        level.ridge,
        selected,
        np.array(weights),
        np.array(variances),
        np.array(dofs),
        sizes,
        0 * sizes,
        members,
        np.concatenate(means),
        np.concatenate(factors),
        level.pull,
    )
