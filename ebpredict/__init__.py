"""Sparse regression with honest prediction intervals, for scikit-learn."""

from ebpredict._regressor import EmpiricalBayesRegressor

__version__ = "0.1.0"

__all__ = ["EmpiricalBayesRegressor"]
