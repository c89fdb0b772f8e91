"""The survival models under comparison. Each gives the new rows' risks, and their survival."""

from collections.abc import Callable
from functools import partial

import numpy as np
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv

from . import glmnet
from .workloads import Split

Answers = tuple[np.ndarray, np.ndarray]


def records(y: np.ndarray) -> np.ndarray:
    return Surv.from_arrays(y[:, 1] == 1, y[:, 0])


def at(times: np.ndarray, steps: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """Evaluate at `times` the step functions along the last axis of `curves`, which start at 1."""
    return np.insert(curves, 0, 1.0, axis=-1)[..., np.searchsorted(steps, times, side="right")]


def deciles(everyone: np.ndarray, trained: np.ndarray) -> np.ndarray:
    """Return the deciles of all the events' times, within the training rows' follow-up."""
    times = np.quantile(everyone[everyone[:, 1] == 1, 0], np.arange(1, 10) / 10)
    return times[times <= trained[:, 0].max()]


def brier_scores(
    predicted: np.ndarray, times: np.ndarray, y: np.ndarray, everyone: np.ndarray
) -> np.ndarray:
    """Return each row's mean Brier score, weighted by the censoring curve of `everyone`."""
    ends, events = y.T
    steps, stays = kaplan_meier_estimator(everyone[:, 1] == 1, everyone[:, 0], reverse=True)
    # An event is seen if the row is uncensored until just before it.
    before, then = (np.maximum(at(t, steps, stays), 0.05) for t in (np.nextafter(ends, -1), times))
    failed = predicted**2 * (events / before)[:, None]
    return np.where(ends[:, None] > times, (1 - predicted) ** 2 / then, failed).mean(axis=1)


def ranked(data: Split) -> Split:
    """Replace the times by their ranks, as glmnet refuses a time of 0 and uses only the order."""
    ranks = np.unique(data.y[:, 0], return_inverse=True)[1] + 1
    return data._replace(y=np.column_stack([ranks, data.y[:, 1]]))


def cox(data: Split, times: np.ndarray, seed: int, mixing: float) -> Answers:
    """Predict by `cv.glmnet` with Breslow's baseline, or without R by untuned scikit-survival."""
    both = np.vstack([data.X, data.X_new])
    if glmnet.is_installed():
        fit = glmnet.cross_validate(ranked(data)._replace(X_new=both), seed, mixing, "cox")
        hazards = fit.predictions
    else:
        model = (
            CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=[0.1])
            if mixing
            else CoxPHSurvivalAnalysis(100)
        )
        hazards = np.exp(model.fit(data.X, records(data.y)).predict(both))
    (own, new), (ends, events) = np.split(hazards, [len(data.X)]), data.y.T
    rises = events / ((ends >= ends[:, None]) @ own)
    return new, np.exp(-np.outer(new, (ends <= times[:, None]) @ rises))


def forest(data: Split, times: np.ndarray, seed: int) -> Answers:
    model = RandomSurvivalForest(200, random_state=seed).fit(data.X, records(data.y))
    curves = model.predict_survival_function(data.X_new, return_array=True)
    return model.predict(data.X_new), at(times, model.unique_times_, curves)


def kaplan_meier(data: Split, times: np.ndarray, seed: int) -> Answers:
    curve = at(times, *kaplan_meier_estimator(data.y[:, 1] == 1, data.y[:, 0]))
    return np.zeros(len(data.X_new)), np.tile(curve, (len(data.X_new), 1))


PEERS: dict[str, Callable[[Split, np.ndarray, int], Answers]] = {
    "Cox lasso": partial(cox, mixing=1.0),
    "Cox ridge": partial(cox, mixing=0.0),
    "forest": forest,
    "Kaplan-Meier": kaplan_meier,
}
