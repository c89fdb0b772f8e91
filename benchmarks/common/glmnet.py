"""R's `cv.glmnet` with five folds, as an optional peer. On Debian, install r-cran-glmnet."""

import atexit
import os
import shutil
import subprocess
import tempfile
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .workloads import Split

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Fit(NamedTuple):
    seconds: float  # within R, for `cv.glmnet` alone
    penalty: float
    predictions: np.ndarray  # with several classes, those of the first class come first


@cache
def is_installed() -> bool:
    if shutil.which("Rscript") is None:
        return False
    query = ["Rscript", "-e", "quit(status = !nzchar(system.file(package = 'glmnet')))"]
    return subprocess.run(query, check=False).returncode == 0


def cross_validate(data: Split, seed: int, mixing: float = 1.0, family: str = "gaussian") -> Fit:
    session = _session()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "numbers"
        with path.open("wb") as file:
            for array in (data.X, data.X_new, data.y):
                file.write(array.astype(np.float64, copy=False).tobytes(order="F"))
        request = (path, len(data.X), *data.X_new.shape, seed, mixing, family)
        print(*request, sep="\t", file=session.stdin, flush=True)
        status, *messages = session.stdout.readline().rstrip("\n").split("\t")
        if status != "done":
            raise RuntimeError("cv.glmnet failed; R's message is above.")
        numbers = np.fromfile(path)
    for message in messages:
        warnings.warn(f"glmnet: {message}", stacklevel=2)
    return Fit(float(numbers[0]), float(numbers[1]), numbers[2:])


@cache
def _session() -> subprocess.Popen:
    """Return this process's R session, which is reused because R takes a second to start.

    It ends when its input is closed.
    """
    command = ["Rscript", str(Path(__file__).with_suffix(".R"))]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    session = subprocess.Popen(command, env=os.environ | ONE_THREAD, **pipes)
    atexit.register(session.communicate)
    return session
