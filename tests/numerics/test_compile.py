import os
import subprocess
import sys

import numba
import numpy as np
import pytest

import ebpredict
from ebpredict._numerics.compile import compiled
from tests.helpers import fit

# Root may write anywhere, so the refusal is made where numba probes a folder: by a temporary file.
NOWHERE_TO_WRITE = """
import tempfile

def refuse(*args, **kwargs):
    raise PermissionError("read-only file system")

tempfile.TemporaryFile = refuse
import numpy as np
from ebpredict import EmpiricalBayesRegressor
from ebpredict._numerics import subsets

assert subsets._fill_fits.stats.cache_path is None
X = np.random.default_rng(0).normal(size=(30, 50))
print(EmpiricalBayesRegressor(random_state=0).fit(X, 2 * X[:, 7]).configurations_[0])
"""


def test_fits_with_no_writable_cache_folder():
    root = os.path.dirname(os.path.dirname(ebpredict.__file__))
    command = [sys.executable, "-c", NOWHERE_TO_WRITE]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert result.stdout.strip() == "[7]", result.stderr


def test_compiled_code_is_cached_and_releases_the_gil():
    function = compiled(fit)
    assert function.targetoptions["nogil"]
    assert function.stats.cache_path is not None


@pytest.mark.parametrize(
    "params", [{}, {"sigma2": 2, "alpha": 1, "max_size": np.int32(9), "dense_background": True}]
)
def test_each_loop_is_compiled_once_whatever_the_input(wide, params):
    X, y, *_ = wide
    for rows in (X.astype(np.float32), np.asfortranarray(X), X[:, ::-1].astype(int), X[:, :1]):
        model = fit(rows, y, **params)
        model.predict_interval(rows[:1])
        model.coef_interval()
    counts = {
        value.__name__: len(value.signatures)
        for name, module in list(sys.modules.items())
        if name.startswith("ebpredict")
        for value in vars(module).values()
        if numba.extending.is_jitted(value) and value.targetoptions.get("nogil")
    }
    assert set(counts.values()) <= {0, 1}, counts
    assert counts["run_steps"] == 1
