"""Functions that call our estimators' methods through scikit-learn's meta-estimators."""

# Pickles of format 1 name these functions here.
from ebpredict._wrappers.functions import (
    log_predictive_density,
    predict_interval,
    predict_quantiles,
    sample_predictive,
)

__all__ = ["log_predictive_density", "predict_interval", "predict_quantiles", "sample_predictive"]
