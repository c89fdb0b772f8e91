"""R's `cv.glmnet` with five folds, as an optional peer. On Debian, install r-cran-glmnet."""

import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .r_session import ask, has_package
from .workloads import Split


class Fit(NamedTuple):
    seconds: float  # within R, for `cv.glmnet` alone
    penalty: float
    predictions: np.ndarray  # with several classes, those of the first class come first


def is_installed() -> bool:
    return has_package("glmnet")


def cross_validate(data: Split, seed: int, mixing: float = 1.0, family: str = "gaussian") -> Fit:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "numbers"
        with path.open("wb") as file:
            for array in (data.X, data.X_new, data.y):
                file.write(array.astype(np.float64, copy=False).tobytes(order="F"))
        _, *messages = ask("glmnet.R", path, len(data.X), *data.X_new.shape, seed, mixing, family)
        numbers = np.fromfile(path)
    for message in messages:
        warnings.warn(f"glmnet: {message}", stacklevel=2)
    return Fit(float(numbers[0]), float(numbers[1]), numbers[2:])
