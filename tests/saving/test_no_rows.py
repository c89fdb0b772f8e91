"""A fitted model holds no training row, in memory or on disk. These tests walk all its arrays."""

import pickle

import numpy as np
import pytest
from scipy import sparse, stats
from sklearn.base import is_classifier

from tests.helpers import fit, fit_classes, fit_classes_cv, fit_cv, fit_survival

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N, P = 70, 400
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, P))
# Many small effects give the ridge term weight, and the square does so for the processes.
Y = 2 * X[:, 0] + X[:, 1] ** 2 + X.sum(axis=1) / 7 + RNG.normal(size=N)
GAPS = RNG.random((N, P)) < 0.05
WEIGHTS, GROUPS = RNG.uniform(0.5, 2, N), RNG.permutation(N) // 3
TIMES = np.c_[np.exp(-Y / 3), RNG.random(N) < 0.7]
GRADES = Y.argsort().argsort() * 3 // N
WRONG = Y + 30 * (np.arange(N) == 5)
ROWS = {"sample_weight": WEIGHTS, "groups": GROUPS}
RIDGE = {"dense_background": True}


def fit_without_errors(X, y):
    with pytest.warns(UserWarning, match="Left out row 5"):
        return fit(X, y)


# Each case is a way to fit, its y, and its options.
CASES = {
    "regressor": (fit, Y, {}),
    "regressor, large models": (fit, Y, {"sigma2": 0.5, "n_draws": 2000}),
    "regressor, ridge term": (fit, Y, RIDGE | ROWS | {"always_include": [2, 3]}),
    "regressor, an outlier": (fit, WRONG, RIDGE | {"robust": True, "precision": WEIGHTS}),
    "regressor, a gross error": (fit_without_errors, 300 * WRONG - 299 * Y, {}),
    "regressor CV": (fit_cv, Y, {}),
    "regressor CV, two scales": (fit_cv, np.exp(Y / 5), ROWS),
    "regressor CV, linear": (fit_cv, WRONG, {"linear": True, "robust": True}),
    "classifier": (fit_classes, Y > 1, {"sample_weight": WEIGHTS}),
    "classifier CV": (fit_classes_cv, Y > 1, ROWS),
    "classifier CV, ordered": (fit_classes_cv, GRADES, {"ordered": True}),
    "survival": (fit_survival, TIMES, ROWS),
}
# These are documented results for each training row.
RESULTS = ("cv_predictions_", "cv_probabilities_", "outlier_probabilities_", "held_out")


def arrays_in(value, path="", seen=None):
    """Yield every array of numbers that can be reached from a value, with the way to it."""
    seen = {} if seen is None else seen
    if id(value) in seen or isinstance(value, str | type):
        return
    seen[id(value)] = value
    if sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, bytes):
        value = np.frombuffer(value, np.uint8)
    if isinstance(value, np.ndarray) and value.dtype != object:
        if value.dtype.kind in "biufc":
            yield path, value.real.astype(float)
        # A view keeps the whole of its base alive.
        inner = [("base", value.base)] if isinstance(value.base, np.ndarray) else []
    elif isinstance(value, dict):
        inner = value.items()
    elif isinstance(value, list | tuple | set | np.ndarray):
        inner = enumerate(value)
        if len(value) and all(np.isscalar(item) and not isinstance(item, str) for item in value):
            inner = [("list", np.array(list(value)))]
    else:
        cells = getattr(value, "__closure__", None) or ()
        inner = [
            *getattr(value, "__dict__", {}).items(),
            *enumerate(c.cell_contents for c in cells),
        ]
    for name, item in inner:
        yield from arrays_in(item, f"{path}.{name}", seen)


def rebuilt_share(vectors, rows):
    """Return the R² of the rows' odd cells, given the even ones and vectors over the columns.

    A row is taken to be a combination of the vectors, with the best of several ridge penalties.
    """
    rows = rows - rows.mean(axis=0)
    _, sizes, axes = np.linalg.svd(np.nan_to_num(vectors, posinf=0, neginf=0), full_matrices=False)
    found = [0.0]
    for basis in (axes[sizes > 1e-9 * sizes[0]], axes * sizes[:, None] / (sizes[0] or 1)):
        known, hidden = basis[:, ::2], basis[:, 1::2]
        for penalty in (1e-9, 1e-3, 0.1, 1):
            amounts = np.linalg.solve(known @ known.T + penalty * np.eye(len(known)), known)
            errors = rows[:, 1::2] - rows[:, ::2] @ amounts.T @ hidden
            found.append(1 - np.sum(errors**2) / np.sum(rows[:, 1::2] ** 2))
    return max(found)


def over_columns(array, forced):
    """Yield the array's vectors over the columns, as any of the models might lay them out."""
    free = np.delete(np.arange(P), forced)
    for axis, length in enumerate(array.shape):
        vectors = np.moveaxis(array, axis, -1).reshape(-1, max(length, 1))
        for columns in (np.arange(P), free) if array.size else ():
            if length >= len(columns):
                yield vectors[:, : len(columns)], columns
                yield vectors[:, -len(columns) :], columns


@pytest.fixture(scope="module", params=[(k, gaps) for k in CASES for gaps in (0, 1)], ids=str)
def case(request):
    name, has_gaps = request.param
    fit_any, y, options = CASES[name]
    model = fit_any(np.where(GAPS & bool(has_gaps), np.nan, X), y, **options)
    # Whatever is worked out on first use must not bring the rows back either.
    model.summary(), model.explain(X[:3] / 2), model.predict(np.where(GAPS, np.nan, X)[:3] / 2)
    saved = pickle.loads(pickle.dumps(model.__getstate__()))
    return model, y, dict(arrays_in([model, saved]))


def test_the_attack_rebuilds_rows_from_their_span():
    rotated = np.linalg.qr(RNG.normal(size=(N, N)))[0] @ (X - X.mean(axis=0))
    assert rebuilt_share(rotated, X) > 0.999
    assert rebuilt_share(rotated[:20], X) > 0.1


def test_half_of_a_row_does_not_give_the_other_half(case):
    model, _, arrays = case
    shares = {
        path: rebuilt_share(vectors, X[:, columns])
        for path, array in arrays.items()
        if "sets" not in path and "configurations_" not in path
        for vectors, columns in over_columns(array, model.always_include or [])
        if len(vectors) <= 2 * P
    }
    assert any("factor_model" in path for path in shares)
    assert {path: share for path, share in shares.items() if share > 0.1} == {}


def test_no_array_holds_many_cells_or_a_whole_row(case):
    """This needs no layout. A column's least and greatest values are kept, which is 2 in 70."""
    cells = X.astype(np.float32).ravel()
    for path, array in case[2].items():
        with np.errstate(over="ignore"):
            is_held = np.isin(cells, array.astype(np.float32)).reshape(X.shape)
        assert is_held.mean(axis=1).max() < 0.1, path


def test_nothing_has_an_entry_for_each_row_but_the_documented_results(case):
    model, y, arrays = case
    # A survival curve has a step at each time, and the label sets one at each probability.
    by_value = ("unique_times_", "baselines", "label_sets")
    by_row = [path for path, array in arrays.items() if N in array.shape]
    allowed = RESULTS + by_value
    for path in (path for path in by_row if not any(name in path for name in allowed)):
        # An array can have this length by chance, but then it has nothing to do with the rows.
        for vector in np.moveaxis(arrays[path], arrays[path].shape.index(N), -1).reshape(-1, N):
            for secret in (np.reshape(y, (N, -1))[:, 0], WEIGHTS, GROUPS):
                assert not np.ptp(vector) or abs(stats.spearmanr(vector, secret)[0]) < 0.6, path
    assert not [path for path in by_row if arrays[path].ndim > 1 and P in arrays[path].shape]
    for path, array in arrays.items():
        if not is_classifier(model) and not any(name in path for name in by_value):
            assert np.isin(np.reshape(y, (N, -1))[:, 0], array).sum() <= 2, path
        assert not np.isin(WEIGHTS, array).any(), path


def test_the_label_sets_do_not_show_which_rows_were_wrong():
    sets = fit_classes_cv(X[:61, :20], Y[:61] > 1, WEIGHTS[:61])._link.label_sets[1]
    # Within a run, the misses follow the probabilities alone.
    ratios = np.diff(sets.misses, prepend=0) / sets.thresholds
    for run in np.split(ratios, 10 * np.arange(1, len(ratios) // 10)):
        assert np.ptp(run) < 1e-9 * ratios.max()


def factor_rows(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)) + rng.normal(size=(n, p)), rng


@pytest.mark.parametrize(
    "oddity", ["none", "a far row", "copies", "a heavy row", "replicates", "visits"]
)
def test_only_the_populations_components_are_kept(oddity):
    rows, rng = factor_rows(N, P)
    y, options = rows.sum(axis=1) / 10 + rng.normal(size=N), {}
    if oddity == "a far row":
        rows[0] += 4 * rng.normal(size=P)
    if oddity == "a heavy row":
        options = {"sample_weight": 1 + 30.0 * (np.arange(N) == 0), "sigma2": 1.0}
    if oddity in ("copies", "replicates", "visits"):
        rows, y = np.tile(rows, (7, 1)), np.tile(y, 7)
    if oddity == "replicates":
        rows, options = rng.normal(rows, 0.1), {"groups": np.tile(np.arange(N), 7)}
    if oddity == "visits":
        rows, y, options = (
            rng.normal(rows, 0.1),
            rng.normal(y),
            {"groups": np.tile(np.arange(N), 7)},
        )
    model = fit(rows, y, dense_background=True, n_draws=400, **options)
    model.predict_interval(rows[:1])
    widths = {a.shape[1] for _, a in arrays_in(model) if a.ndim == 2 and len(a) == P}
    assert model._encoder.table.factor_model.loadings.shape == (P, 3)
    # The ridge term adds its mean to the three.
    assert max(widths) <= 4


@pytest.mark.parametrize("fit_any", [fit, fit_cv, fit_classes])
def test_a_level_of_one_row_does_not_show_that_row_in_tall_data(fit_any):
    """That level's covariances with the columns are the row, and so is the sum of the others'."""
    rows, rng = factor_rows(300, 30)
    levels = np.r_[0, rng.integers(1, 3, 299)][:, None] == np.arange(3)
    y = rng.normal(rows.sum(axis=1) / 10)
    model = fit_any(np.c_[rows, levels], y > 0 if fit_any is fit_classes else y)
    model.predict(np.c_[rows, levels][1:3])
    scores = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    # Every row is much like the factors, so this is what is the row's own.
    common = np.linalg.svd(scores, full_matrices=False)[2][:3]
    private = np.eye(30) - common.T @ common
    matrices = [a for _, a in arrays_in(model) if a.ndim == 2 and len(a) == 33 and a.shape[1] > 3]
    assert matrices
    for axes in matrices:
        covariances = axes[30:] @ axes[:30].T * levels.std(axis=0)[:, None] @ private
        for guess in (covariances[0], covariances[1:].sum(axis=0)):
            assert (
                np.abs(guess).max() < 1e-5
                or abs(np.corrcoef(guess, scores[0] @ private)[0, 1]) < 0.6
            )


def test_an_outliers_cells_and_response_are_not_kept():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(60, 4))
    y = rng.normal(rows @ [3, 2, 1, 1], 0.3) + 40 * (np.arange(60) == 5)
    for options in ({}, RIDGE):
        model = fit(rows, y, robust=True, **options)
        mixture = model._components.mixture
        assert model.outlier_probabilities_[5] > 0.99
        # The features, and one column for the intercept, stand in place of the rows' indicators.
        assert len(mixture.scaling.centres) == 5
        assert not mixture.ridge_term.columns[4:].any()


@pytest.mark.slow
@pytest.mark.parametrize("fit_any", [fit_cv, fit_classes_cv, fit_survival])
def test_a_saved_ensemble_is_far_smaller_than_its_rows(fit_any):
    rows, rng = factor_rows(600, 4000)
    y = rng.normal(rows[:, :5].sum(axis=1) / 2 + rows[:, 5:500].sum(axis=1) / 30)
    y = {fit_cv: y, fit_classes_cv: y > 0, fit_survival: np.c_[np.exp(y / 3), y < 2]}[fit_any]
    assert len(pickle.dumps(fit_any(rows, y, cv=2))) < 0.25 * rows.nbytes
