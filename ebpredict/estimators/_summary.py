"""The text of `summary()`. It reads an estimator's fitted attributes."""

import textwrap
from typing import Any

import numpy as np

from ebpredict._data.messages import labelled, listed
from ebpredict._ensemble.learners.catalogue import standard_term

_LEADING = 10
# Further features with an inclusion probability above 0.5 are listed too, up to this many.
_MOST_LISTED = 50
_WIDTH = 90


class _Text(str):
    """A string that a notebook or a prompt shows as a table, not as a quoted literal."""

    def __repr__(self) -> str:
        return str(self)


def summarise_regressor(model: Any) -> str:
    lines = [
        f"noise        standard deviation {np.sqrt(model.sigma2_):.4g} "
        f"(preliminary lasso estimate {np.sqrt(model.sigma2_pilot_):.4g})"
    ]
    if model.dense_background:
        lines.append(f"ridge term   {model.background_share_:.0%} of the variance of y")
    return _summarise_posterior(model, lines + _row_lines(model))


def summarise_classifier(model: Any) -> str:
    negative, positive = model.classes_.tolist()
    lines = [f"scale        log odds of {positive!r} against {negative!r}"]
    if model._lines is None:
        lines.append(
            "not linear   X @ coef_.T + intercept_ is not the prediction, unless linear=True"
        )
    return _summarise_posterior(model, lines)


def summarise_classifier_cv(model: Any) -> str:
    diagnostics, sentences = model.diagnostics_, []
    if diagnostics["n_folds"]:
        sentences.append(
            f"Out of fold ({diagnostics['n_folds']} folds), the accuracy is "
            f"{diagnostics['cv_accuracy']:.1%} and the log loss is "
            f"{diagnostics['cv_log_loss']:.3f}, against "
            f"{diagnostics['baseline_log_loss']:.3f} for predicting the classes' frequencies."
        )
        gain = diagnostics["baseline_log_loss"] - diagnostics["cv_log_loss"]
        if gain <= 2 * diagnostics["cv_gain_error"]:
            # Duplicates and uneven groups also shift the log odds, but by less than this 0.5.
            sentences.append(
                "No signal was found: the gain in log loss is within two standard errors of 0."
                if np.ptp(model._model.shifts) < 0.5
                else "The gain in log loss is within two standard errors of 0. Unequal weights on "
                "the classes can hide a signal from this test."
            )
    n_rows, n_classes = model.cv_probabilities_.shape
    title = f"{n_rows} rows, {model.n_features_in_} features, {n_classes} classes"
    features = _feature_table(model, with_coefs=False)
    if len(model.classes_) > 2:
        marked = model.class_inclusion_probabilities_[:, _leading(model)].argmax(axis=0)
        cells = ["for the class", *map(str, model.classes_[marked])]
        features = [f"{row}  {cell}" for row, cell in zip(features, cells, strict=True)]
    return _summarise_ensemble(model, title, sentences + diagnostics["notes"], features, [])


def summarise_survival(model: Any) -> str:
    diagnostics, unit = model.diagnostics_, " days" * model._in_days
    sentences = [f"The follow-up ends at {model.unique_times_[-1]:g}{unit}."]
    if (n_strata := len(model._model.baselines)) > 1:
        sentences.append(
            f"Each of the {n_strata} strata in {model._model.strata.name} has its own baseline. "
            "Features and the concordance are judged within strata."
        )
    concordance, error = diagnostics["cv_concordance"], diagnostics["cv_concordance_error"]
    if not np.isnan(concordance):
        sentences.append(
            f"Out of fold ({diagnostics['n_folds']} folds), the concordance is {concordance:.3f}, "
            f"with a standard error of {error:.3f}. Chance gives 0.5."
        )
        gain, gain_error = diagnostics["cv_gain"], diagnostics["cv_gain_error"]
        if model._forced:
            sentences.append(
                f"The columns of always_include alone give {concordance - gain:.3f}, so the others "
                f"add {gain:.3f} ± {gain_error:.3f}."
            )
        # A feature that few rows carry can matter, and hardly move the concordance.
        is_sure = np.delete(model.inclusion_probabilities_, model._forced).max(initial=0) > 0.9
        if gain <= 2 * gain_error and not is_sure:
            sentences.append(
                f"No {'further ' * bool(model._forced)}signal was found: the features add nothing "
                "that can be distinguished from chance."
            )
    sentences += model._findings
    sizes = len(model.cv_predictions_), diagnostics["n_events"], model.n_features_in_
    title = "{} rows, {:.4g} events, {} features".format(*sizes)
    features = _feature_table(model, with_coefs=False)
    return _summarise_ensemble(model, title, sentences + diagnostics["notes"], features, [])


def summarise_regressor_cv(model: Any) -> str:
    diagnostics = model.diagnostics_
    sentences = [*model._findings, *diagnostics["notes"]]
    if diagnostics["n_folds"]:
        sentences.append(
            f"Out of fold ({diagnostics['n_folds']} folds), R² is {diagnostics['cv_r2']:.3f} and "
            f"the coverage of 95% intervals is {diagnostics['cv_coverage']:.1%}."
        )
    if diagnostics["n_folds"] and diagnostics["cv_r2_unflagged"] != diagnostics["cv_r2"]:
        sentences.append(
            "Without the rows that the folds flag as outliers, which are left out of the "
            "stacking weights and the table below, R² is "
            f"{diagnostics['cv_r2_unflagged']:.3f} and the coverage is "
            f"{diagnostics['cv_coverage_unflagged']:.1%}."
        )
    if diagnostics["n_folds"] and model.response_scale_ != "linear":
        sentences.append("The table's R² is on the scale that the learners fit.")
    title = f"{len(model.cv_predictions_)} rows, {model.n_features_in_} features"
    features = _feature_table(model, with_coefs=False)
    return _summarise_ensemble(model, title, sentences, features, _row_lines(model))


def _summarise_ensemble(
    model: Any, title: str, sentences: list[str], features: list[str], last_lines: list[str]
) -> str:
    table = model.cv_results_
    names = ["learner", *map(standard_term, table["model"])]
    transforms = ["transform", *map(standard_term, table["view"])]
    widths = max(map(len, names)), max(map(len, transforms))
    header, *rows = (
        f"{a:<{widths[0]}}  {b:<{widths[1]}}" for a, b in zip(names, transforms, strict=True)
    )
    learners = [f"{header}  weight  out-of-fold R²"] + [
        f"{rows[k]}  {table['weight'][k]:6.2f}  {table['r2'][k]:14.3f}"
        for k in np.argsort(-model.weights_, kind="stable")
    ]
    paragraphs = [
        [f"{type(model).__name__}: {title}"],
        [textwrap.fill(sentence, _WIDTH) for sentence in sentences + _gap_findings(model)],
        learners,
        features,
        _credible_set_hint(model) + last_lines,
    ]
    return _Text("\n\n".join("\n".join(lines) for lines in paragraphs if lines))


def _summarise_posterior(model: Any, own_lines: list[str]) -> str:
    diagnostics = model.diagnostics_
    lines = [
        f"{type(model).__name__}: {diagnostics['n_observations']:g} observations, "
        f"{model.n_features_in_} features",
        "",
        *_feature_table(model, with_coefs=True),
        "",
        f"intercept    {np.ravel(model.intercept_)[0]:.4g}",
        f"model size   {model.inclusion_probabilities_.sum():.1f} features on average; the "
        f"most probable of {len(model.configurations_)} configurations has probability "
        f"{model.configuration_weights_[0]:.2f}",
        *_credible_set_hint(model),
        *own_lines,
        f"sampler      {diagnostics['n_draws']} draws, R-hat {diagnostics['rhat']:.3f}, "
        f"ESS {diagnostics['ess']:.0f}, acceptance {diagnostics['acceptance_rate']:.2f}, "
        f"Monte Carlo error {diagnostics['mc_error']:.3f}",
    ]
    if findings := _gap_findings(model):
        lines += ["", *(textwrap.fill(sentence, _WIDTH) for sentence in findings)]
    return _Text("\n".join(lines))


def _gap_findings(model: Any) -> list[str]:
    """Return sentences on the training rows' missing cells."""
    table, names, sentences = model._table, model._names(), []
    if (n_gappy := np.count_nonzero(table.rates)) == 0:
        return []
    sentences.append(
        f"{table.rates.mean():.1%} of the cells are missing, in {n_gappy} of the columns. They are "
        "filled in, and each row's uncertainty allows for its own."
    )
    if len(censored := np.flatnonzero(table.censored > 0.5)):
        sentences.append(
            f"The gaps in {labelled('column', censored, names)} seem to lie below a detection "
            "limit, and are filled with low values."
        )
    telling = np.flatnonzero(
        table.are_predictive | (model._gap_probabilities > 0.5) & table.are_related
    )
    if len(telling):
        ranked = telling[np.argsort(-model._gap_probabilities[telling], kind="stable")]
        columns = np.concatenate([table.layout.marked[number] for number in ranked])
        sentences.append(
            f"Being missing in {labelled('column', columns, names)} predicts y. That often shows a "
            "batch, or a leak that new rows will not have. Check why those cells are missing."
        )
    return sentences


def _credible_set_hint(model: Any) -> list[str]:
    """Suggest credible sets if the uncertain inclusion probabilities sum to nearly 1 or more."""
    probabilities = model.inclusion_probabilities_
    if probabilities[(probabilities > 0.02) & (probabilities < 0.9)].sum() < 0.9:
        return []
    return [
        "note         correlated features may share inclusion probability: see credible_sets(X)"
    ]


def _row_lines(model: Any) -> list[str]:
    lines = []
    low, high = model.diagnostics_["group_share_interval"]
    if model.group_share_ or high > 0:
        interval = f" (95% interval: {low:.2f} to {high:.2f})" if high > 0 else ""
        lines.append(f"groups       intraclass correlation {model.group_share_:.2f}{interval}")
    if model.robust:
        flagged = np.flatnonzero(model.outlier_probabilities_ > 0.5)
        lines.append(f"outliers     {listed('row', flagged) if len(flagged) else 'none'}")
    return lines


def _leading(model: Any) -> np.ndarray:
    probabilities = model.inclusion_probabilities_
    count = min(max(_LEADING, np.sum(probabilities > 0.5)), _MOST_LISTED)
    return np.argsort(-probabilities, kind="stable")[:count]


def _feature_table(model: Any, *, with_coefs: bool) -> list[str]:
    probabilities, leading = model.inclusion_probabilities_, _leading(model)
    known = model._names()
    known = [f"x{j}" for j in known] if known == list(range(len(known))) else known
    names = [str(known[feature]) for feature in leading]
    if with_coefs:
        # A category has a row for each level, with the inclusion probability of the whole.
        layout = model._table.layout
        entries = np.concatenate([layout.encoded(np.array([feature])) for feature in leading])
        leading, names = (
            layout.sources[entries],
            [str(layout.value_names(known)[k]) for k in entries],
        )
    width = max(map(len, [*names, "feature"]))
    rows = [f"{'feature':<{width}}  inclusion"]
    rows += [
        f"{name:<{width}}  {probabilities[j]:9.3f}" for name, j in zip(names, leading, strict=True)
    ]
    if with_coefs:
        numbers = np.column_stack([np.ravel(model.coef_), model.coef_interval(0.95)])[entries]
        cells = [f" {'coef':>11} {'2.5%':>11} {'97.5%':>11}"]
        cells += ["".join(f" {value:11.4g}" for value in row) for row in numbers]
        rows = [row + more for row, more in zip(rows, cells, strict=True)]
    return rows
