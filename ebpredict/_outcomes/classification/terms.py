"""A classifier's scores as sums of terms, for effects and contributions."""

import numpy as np
from scipy.special import log_expit

from ebpredict._data.columns.moves import Moves
from ebpredict._ensemble.predictors import LinearPredictor
from ebpredict._explanation.score import Link, Score, Term
from ebpredict._mixture.probit import ProbitDraws
from ebpredict._mixture.probit_changes import log_odds_link, probit_change_interval
from ebpredict._numerics.arrays import Floats, Matrix
from ebpredict._outcomes.classification.model import ClassModel, for_all
from ebpredict._outcomes.classification.ordered import OrderedModel


def probit_score(
    draws: ProbitDraws, X: Matrix, values: Floats, factors: Floats, n_classes: int
) -> Score:
    """Return a score whose one term is a probit posterior's, times a factor for each row."""
    line = LinearPredictor(draws.transform, *draws.mean_coefs())
    if draws.transform is None:
        link = Link.straight(factors * (1.0 if n_classes == 2 else 1 - 1 / n_classes))
    else:
        moved, start = (
            log_odds_link(draws, X),
            0.0 if n_classes == 2 else draws.log_odds(X)[:, None],
        )

        def linked(changes: Floats) -> Floats:
            found = moved(changes)
            return factors[:, None] * (
                found if n_classes == 2 else log_expit(start + found) - log_expit(start)
            )

        link = Link(linked, 1.0)

    def posterior(moves: Moves, coverage: float, given: np.ndarray) -> Floats:
        changes = moves.mean_changes(X, line.mapped)
        lower, upper = probit_change_interval(draws, changes, coverage, given)
        return np.array([lower, changes @ line.coef, upper])

    # A probit's log odds are steeper in the tails than a logistic model's, which may be the truth.
    straight = float(factors.mean()) if n_classes == 2 else None
    return Score(X, values, [Term([(1.0, line)], link)], posterior, straight)


def pooled_scores(model: ClassModel, X: Matrix, values: Floats, factors: Floats) -> list[Score]:
    """Return the log odds of the second of two classes, or else each class's score."""
    n_classes, weight = len(model.shifts), model.probit_weight
    gains = model.calibration.gains(for_all(model.ensemble.stds(X, None)))[:, 0]
    # With two classes, the first one's indicator falls as the second one's rises.
    link, scores = Link.straight(factors * gains * (2 if n_classes == 2 else 1)), []
    for response, (draws, own) in enumerate(
        zip(model.probits, values.reshape(len(values), -1).T, strict=True)
    ):
        score = probit_score(draws, X, own, factors, n_classes)
        stacked = Term(model.ensemble.parts(response), link, 1 - weight)
        scores.append(score._replace(terms=[score.terms[0]._replace(weight=weight), stacked]))
    if (ordered := model.ordered) is None:
        return scores
    risk = ordered.survival.score(X)
    return [_with_order(own, ordered, risk, factors, label) for label, own in enumerate(scores)]


def _with_order(
    score: Score, ordered: OrderedModel, risk: Score, factors: Floats, label: int
) -> Score:
    """Add the ordered model's term. The intervals come from whichever has the greater weight."""
    start, slopes = (
        ordered.at(risk.values)[:, [label]],
        [own.link.slopes(1).item() for own in risk.terms],
    )

    def linked(changes: Floats) -> Floats:
        moved = ordered.at(risk.values[:, None] + slopes[0] * changes)[..., label]
        return factors[:, None] * (moved - start)

    parts = [
        (w * slope / slopes[0], part)
        for own, slope in zip(risk.terms, slopes, strict=True)
        for w, part in own.parts
    ]
    term = Term(parts, Link(linked, 0.5 / slopes[0]), ordered.weight)
    others = [own._replace(weight=own.weight * (1 - ordered.weight)) for own in score.terms]
    if ordered.weight > 0.5:
        return score._replace(terms=[term, *others], posterior=risk.posterior)
    return score._replace(terms=[*others, term])
