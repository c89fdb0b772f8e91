"""Turning validated input into the regression problem on which the posterior is defined.

The intercept and the forced columns are projected out, and the candidates and the response are
standardised. Later stages never see the user's units; `Scaling` maps results back to them.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ebpredict._data.rows.effective_size import count_observations
from ebpredict._data.training import TrainingData
from ebpredict._design.standardise import Standardiser, orthonormalise
from ebpredict._design.whitening import Whitening
from ebpredict._numerics.arrays import Floats, Ints, blocks, cells, dense, reciprocal
from ebpredict._numerics.columns import AnyColumns, CodedColumns, Columns
from ebpredict._numerics.compile import frozen, refrozen

# Beyond this many cells (128 MB as float64), one-byte features are not converted to float64.
MOST_CELLS_WIDENED = 2**24
# A mean of fewer rows explains over a twelfth of the variance of each of them.
_FEWEST_ROWS_HIDDEN = 12


@dataclass(frozen=True)
class Scaling:
    """The map between the user's features and the design's columns.

    A row x has the coordinates g along the forced columns, and z in the design's columns:

        g = (x[forced] - forced_centres) @ forced_inverse
        z = (x[features] - centres) / scales - g @ loadings

    Any design columns after the features are outlier indicators for training rows. A new row is 0
    in them. The levels of a category that is in the model as a whole count as forced columns. Their
    coordinates g are scaled to give them the same form of posterior; see `Standardiser.shrunk`.
    """

    n_features: int
    features: Ints
    centres: Floats
    scales: Floats
    loadings: Floats  # (forced, features)
    forced: Ints  # the forced columns, without any that depend linearly on earlier ones
    forced_centres: Floats
    forced_inverse: Floats
    forced_scores: Floats  # the coefficients of the scaled response on g
    intercept_norm: float  # 1 / sqrt(observations), or 0 with no intercept
    y_centre: float
    y_scale: float
    thin: Ints  # the coordinates of g that rest on a few rows, which their `loadings` would show

    def variance(self, scaled: float) -> float:
        """Convert a variance of the design's response to the units of y."""
        return scaled * self.y_scale * self.y_scale

    def select(self, columns: Ints) -> "Scaling":
        """Return the map for the given design columns alone, which must ascend."""
        return replace(
            self,
            features=self.features[columns[columns < len(self.features)]],
            centres=self.centres[columns],
            scales=self.scales[columns],
            loadings=self.loadings[:, columns],
        )


@dataclass(frozen=True)
class Design:
    """The standardised candidate columns and response.

    The posterior depends only on their inner products, so the rows may be rotated.
    """

    columns: AnyColumns
    response: Floats
    n_observations: float
    dof: float  # observations less the intercept and the forced columns
    scaling: Scaling
    standardise: Standardiser

    @property
    def n_features(self) -> int:
        return len(self.scaling.features)


def build_design(data: TrainingData) -> Design:
    """Return the design for `data.y`, taking the rows as independent and the weights in full."""
    return build_designs(data, data.y[None], discount_duplicates=False)[0]


def build_designs(
    data: TrainingData, responses: Floats, *, discount_duplicates: bool, icc: float = 0.0
) -> list[Design]:
    """Whiten, standardise and project the data, and return a design for each row of `responses`.

    The designs share their columns, so X is copied only once. With `discount_duplicates`, the
    number of observations comes from `count_observations`, and otherwise it is the sum of the
    weights. `icc` is the intraclass correlation of the noise within groups.
    """
    X, forced, present = data.X, data.fixed, data.rows.present
    candidates = np.setdiff1d(data.candidates, forced, assume_unique=True)
    whitening = Whitening.of(data.rows, icc)
    n_rows = len(whitening.roots)
    plain = Standardiser(whitening, data.fit_intercept, np.empty((0, n_rows)))
    fixed = plain(dense(X[:, forced][present]).T)
    independent, axes, inverse = orthonormalise(fixed.vectors)
    standardise, n_fixed = replace(plain, axes=axes), data.fit_intercept + len(axes)

    def observations(y: Floats, n_candidates: int) -> float:
        if not discount_duplicates:
            return float(data.rows.weights.sum())
        weights = data.rows.weights
        return count_observations(X, y, weights, n_fixed=n_fixed, n_candidates=n_candidates)

    levels, root = data.terms.among(candidates)
    values = dense(X[:, levels][present]).T
    # A transform of the columns may have rescaled the indicators.
    ranges, indicators = np.ptp(values, axis=1), plain(values)
    to_effects, along, turns = (
        root / np.where(ranges > 0, ranges, 1.0)[:, None],
        np.empty((0, len(axes))),
        root,
    )
    if len(levels):
        size = np.sqrt(observations(responses[0], len(candidates)) * whitening.information)
        effects = to_effects.T @ (indicators.vectors * (size * indicators.spreads[:, None]))
        standardise, along, turns = standardise.shrunk(effects)
        candidates, axes = np.setdiff1d(candidates, levels, assume_unique=True), standardise.axes
    sizes = np.sum(axes[len(independent) :] ** 2, axis=1) * reciprocal(
        np.sum((root @ turns) ** 2, 0)
    )

    coded = X.dtype.itemsize == 1 and whitening.pulls is None
    coded = coded and len(candidates) * n_rows > MOST_CELLS_WIDENED and len(candidates) > n_rows
    # Unsigned bytes are moved into the signed range.
    offset = 128 * (X.dtype == np.uint8)
    stack = np.empty((len(candidates), n_rows), dtype=np.int8 if coded else np.float64)
    centres, spreads = np.empty((2, len(candidates)))
    loadings = np.empty((len(candidates), len(axes)))
    features = np.empty_like(candidates)
    count = 0
    for block in blocks(len(candidates), n_rows, at_least=8):
        raw = cells(X, present, candidates[block]).T
        part = standardise(raw)
        varies = slice(None) if part.spreads.all() else np.flatnonzero(part.spreads)
        into = slice(count, count + int(np.count_nonzero(part.spreads)))
        stack[into] = raw[varies].astype(np.int16) - offset if coded else part.vectors[varies]
        centres[into], spreads[into] = part.centres[varies], part.spreads[varies]
        loadings[into], features[into] = part.loadings[varies], candidates[block][varies]
        count = into.stop
    centres, spreads, loadings = centres[:count], spreads[:count], loadings[:count]
    if coded:
        slopes = reciprocal(spreads)
        multipliers = np.column_stack([slopes, (offset - centres) * slopes, -loadings])
        patterns = np.vstack([whitening.roots, axes])
        columns = refrozen(CodedColumns(stack[:count], multipliers, patterns))
    else:
        columns = Columns.of(stack[:count])

    designs = []
    for y in responses:
        n_observations = observations(y, count + len(levels))
        _check_spare_rows(n_observations, n_fixed)
        root_n = np.sqrt(n_observations * whitening.information)
        target = plain(y[None, present])
        forced_scores = axes @ target.vectors[0]
        # A constant response has no spread to serve as its unit.
        y_spread = target.spreads[0] or abs(target.centres[0]) or 1.0
        flat = inverse / (fixed.spreads[independent, None] * root_n)
        forced_inverse = linalg.block_diag(flat, to_effects @ turns)
        forced_inverse[: len(flat), len(flat) :] = -flat @ along.T @ turns
        scaling = Scaling(
            n_features=X.shape[1],
            features=features[:count],
            centres=centres,
            scales=spreads * root_n,
            loadings=loadings.T,
            forced=np.append(forced[independent], levels),
            forced_centres=np.append(fixed.centres[independent], indicators.centres),
            forced_inverse=forced_inverse,
            forced_scores=forced_scores,
            intercept_norm=float(data.fit_intercept / root_n),
            y_centre=float(target.centres[0]),
            y_scale=float(y_spread * root_n),
            thin=len(flat) + np.flatnonzero(sizes < _FEWEST_ROWS_HIDDEN),
        )
        response = frozen(target.vectors[0] - (forced_scores * standardise.gains) @ axes)
        dof = n_observations - n_fixed
        designs.append(Design(columns, response, n_observations, dof, scaling, standardise))
    return designs


def _check_spare_rows(n_observations: float, n_fixed: int) -> None:
    if n_observations - n_fixed < 1 - 1e-9:
        raise ValueError(
            f"The intercept and always_include take {n_fixed} of the {n_observations:g} distinct "
            "observations, which leaves none to estimate the noise from. Add rows, or force "
            "fewer columns."
        )


def with_equal_scales(designs: list[Design]) -> list[Design]:
    """Return designs whose columns keep the relative scales that they have in X.

    All columns are divided by one common scale, which makes their mean squared norm 1.
    """
    if not designs[0].n_features:
        return designs
    scales = designs[0].scaling.scales
    sizes = scales / np.sqrt(np.mean(scales**2))
    columns = Columns.of(designs[0].columns.take(slice(None)) * sizes[:, None])

    def rescaled(scaling: Scaling) -> Scaling:
        common = np.full(len(sizes), np.sqrt(np.mean(scaling.scales**2)))
        return replace(scaling, scales=common, loadings=scaling.loadings * sizes)

    return [
        replace(design, columns=columns, scaling=rescaled(design.scaling)) for design in designs
    ]
