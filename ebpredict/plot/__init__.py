"""Plots in the style of scikit-learn's displays. Drawing one needs the `plot` extra."""

from ebpredict.plot._calibration import CalibrationDisplay
from ebpredict.plot._class_calibration import ClassCalibrationDisplay
from ebpredict.plot._credible_sets import CredibleSetDisplay
from ebpredict.plot._effects import EffectDisplay
from ebpredict.plot._explanation import ExplanationDisplay
from ebpredict.plot._inclusion import InclusionDisplay
from ebpredict.plot._intervals import IntervalDisplay
from ebpredict.plot._survival import SurvivalDisplay
from ebpredict.plot._traces import TraceDisplay

__all__ = [
    "CalibrationDisplay",
    "ClassCalibrationDisplay",
    "CredibleSetDisplay",
    "EffectDisplay",
    "ExplanationDisplay",
    "InclusionDisplay",
    "IntervalDisplay",
    "SurvivalDisplay",
    "TraceDisplay",
]
