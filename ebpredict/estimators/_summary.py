"""What `summary()` says. It reads an estimator's fitted attributes."""

from typing import Any

import numpy as np

from ebpredict._data.messages import labelled, listed
from ebpredict.estimators._feature_tables import (
    effect_table,
    inclusion_table,
    learner_table,
    set_table,
)
from ebpredict.estimators._report import Block, Facts, Report, Sentences

_EFFECTS = (
    "An effect is the change in {} for one standard deviation more, or from the lower of two "
    "numbers to the higher. A level's is from the usual mix of levels (four at most are shown), so "
    "subtract to compare two. An effect is an association, given the other features."
)
_Z = 1.96
_SETS = " A set's interval assumes that the set has an effect."


def summarise_regressor(model: Any) -> str:
    noise = f"standard deviation {np.sqrt(model.sigma2_):.4g}"
    facts = [("noise", f"{noise} (preliminary lasso estimate {np.sqrt(model.sigma2_pilot_):.4g})")]
    if model.background_share_:
        facts.append(("ridge term", f"{model.background_share_:.0%} of the variance of y"))
    return _summarise_posterior(model, "the prediction", facts + _row_facts(model))


def summarise_classifier(model: Any) -> str:
    negative, positive = model.classes_.tolist()
    facts = [("scale", f"log odds of {positive!r} against {negative!r}")]
    if not model._components.lines:
        facts.append(("not linear", "a transformed column's coefficient is its mean slope"))
    return _summarise_posterior(model, f"the log odds of {positive!r}", facts)


def summarise_classifier_cv(model: Any) -> str:
    found, sentences = model.diagnostics_, []
    if found["n_folds"]:
        auc = f", the AUC is {found['cv_auc']:.3f}" * bool(np.isfinite(found["cv_auc"]))
        sentences.append(
            f"Out of fold ({found['n_folds']} folds), the accuracy is {found['cv_accuracy']:.1%}"
            f"{auc} and the log loss is {found['cv_log_loss']:.3f}, against "
            f"{found['baseline_log_loss']:.3f} for predicting the classes' frequencies."
        )
        gain = found["baseline_log_loss"] - found["cv_log_loss"]
        sentences.append(
            f"So the gain in log loss is {_with_interval(gain, found['cv_gain_error'])}."
        )
        if auc:
            reach = 0.5 + _Z * found["cv_auc_error"]
            sentences.append(f"By chance, the AUC exceeds {min(reach, 1):.2f} once in 40 times.")
    if (ordered := model._model.ordered) is not None:
        order = " < ".join(map(str, model.classes_[np.argsort(ordered.ranks)]))
        sentences.append(
            f"The classes are ordered, {order}. Their model's weight is {ordered.weight:.2f}."
        )
    n_rows, n_classes = model.cv_probabilities_.shape
    title = f"{n_rows} rows, {model.n_features_in_} features, {n_classes} classes"
    score = (
        f"the log odds of {model.classes_.tolist()[1]!r}" if n_classes == 2 else "a class's score"
    )
    return _summarise_ensemble(
        model, title, score, sentences + model._report.sentences + found["notes"], []
    )


def _with_interval(value: float, error: float) -> str:
    return f"{value:.3f} (95% interval: {value - _Z * error:.3f} to {value + _Z * error:.3f})"


def summarise_survival(model: Any) -> str:
    diagnostics, unit = model.diagnostics_, " days" * model._link.in_days
    sentences = [f"The follow-up ends at {model.unique_times_[-1]:g}{unit}."]
    if (n_strata := len(model._model.baselines)) > 1:
        sentences.append(
            f"Each of the {n_strata} strata in {model._model.strata.name} has its own baseline. "
            "Features and the concordance are judged within strata."
        )
    concordance, error = diagnostics["cv_concordance"], diagnostics["cv_concordance_error"]
    if not np.isnan(concordance):
        sentences.append(
            f"Out of fold ({diagnostics['n_folds']} folds), the concordance is "
            f"{_with_interval(concordance, error)}."
        )
        gain, gain_error = diagnostics["cv_gain"], diagnostics["cv_gain_error"]
        if model._encoder.forced:
            sentences.append(
                f"The columns of always_include alone give {concordance - gain:.3f}, so the others "
                f"add {_with_interval(gain, gain_error)}."
            )
        else:
            reach = 0.5 + _Z * gain_error
            sentences.append(f"By chance, it exceeds {min(reach, 1):.2f} once in 40 times.")
    sentences += model._report.sentences
    sizes = len(model.cv_predictions_), diagnostics["n_events"], model.n_features_in_
    title = "{} rows, {:.4g} events, {} features".format(*sizes)
    return _summarise_ensemble(model, title, "the risk", sentences + diagnostics["notes"], [])


def summarise_regressor_cv(model: Any) -> str:
    diagnostics = model.diagnostics_
    sentences = [*model._report.sentences, *diagnostics["notes"]]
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
    return _summarise_ensemble(model, title, "the prediction", sentences, _row_facts(model))


def _summarise_ensemble(
    model: Any, title: str, score: str, sentences: list[str], facts: list[tuple[str, str]]
) -> str:
    found = model._report.findings
    tables: list[Block] = [inclusion_table(model, with_coefs=False)]
    if found:
        notes = [_EFFECTS.format(score) + _SETS * any(own.n_sets for own in found)]
        tables = [set_table(model, found), effect_table(model, found), Sentences(notes)]
    heading = Sentences([f"{type(model).__name__}: {title}"])
    text = Sentences(sentences + model._report.actions + _gap_findings(model))
    return Report.of([heading, text, *tables, learner_table(model), Facts(facts)])


def _summarise_posterior(model: Any, score: str, own_facts: list[tuple[str, str]]) -> str:
    found, listed_sets = model.diagnostics_, model._report.findings
    title = f"{found['n_observations']:g} observations, {model.n_features_in_} features"
    blocks: list[Block] = [
        Sentences([f"{type(model).__name__}: {title}"]),
        Sentences(model._report.actions + _gap_findings(model)),
    ]
    if listed_sets and listed_sets[0].n_sets:
        blocks += [set_table(model, listed_sets), Sentences([_EFFECTS.format(score) + _SETS])]
    facts = [
        ("intercept", f"{model._mean_line()[1]:.4g}"),
        (
            "model size",
            f"{model.inclusion_probabilities_.sum():.1f} features on average; the most probable of "
            f"{len(model.configurations_)} configurations has probability "
            f"{model.configuration_weights_[0]:.2f}",
        ),
        *own_facts,
        (
            "sampler",
            f"{found['n_draws']} draws, R-hat {found['rhat']:.3f}, ESS {found['ess']:.0f}, "
            f"acceptance {found['acceptance_rate']:.2f}, Monte Carlo error {found['mc_error']:.3f}",
        ),
    ]
    return Report.of([*blocks, inclusion_table(model, with_coefs=True), Facts(facts)])


def _gap_findings(model: Any) -> list[str]:
    """Return sentences on the training rows' missing cells."""
    table, names, sentences = model._encoder.table, model._names(), []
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
        table.are_predictive | (model._report.gap_probabilities > 0.5) & table.are_related
    )
    if len(telling):
        ranked = telling[np.argsort(-model._report.gap_probabilities[telling], kind="stable")]
        columns = np.concatenate([table.layout.marked[number] for number in ranked])
        sentences.append(
            f"Being missing in {labelled('column', columns, names)} predicts y. That can mean "
            "'not applicable', but also a batch, or a leak that new rows will not have. Check why "
            "those cells are missing."
        )
    return sentences


def _row_facts(model: Any) -> list[tuple[str, str]]:
    facts = []
    low, high = model.diagnostics_["group_share_interval"]
    if model.group_share_ or high > 0:
        interval = f" (95% interval: {low:.2f} to {high:.2f})" if high > 0 else ""
        facts.append(("groups", f"intraclass correlation {model.group_share_:.2f}{interval}"))
    flagged = np.flatnonzero(model.outlier_probabilities_ > 0.5)
    if len(flagged) or (model.robust and model.robust != "auto"):
        facts.append(("outliers", listed("row", flagged) if len(flagged) else "none"))
    return facts
