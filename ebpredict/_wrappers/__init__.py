"""Our estimators' public methods, reached through scikit-learn's meta-estimators."""

# Pickles of format 1 name this function here.
from ebpredict._wrappers.functions import log_predictive_density

__all__ = ["log_predictive_density"]
