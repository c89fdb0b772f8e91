import os
import subprocess
import sys

import numba
import numpy as np
import pytest

import ebpredict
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
from ebpredict._sampler import probit_kernel
assert not probit_kernel._run_sweeps.signatures
"""


def test_regression_needs_no_writable_folder_and_compiles_no_classifier():
    root = os.path.dirname(os.path.dirname(ebpredict.__file__))
    command = [sys.executable, "-c", NOWHERE_TO_WRITE]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert (result.stdout.strip(), result.returncode) == ("[7]", 0), result.stderr


CALLER = """
from ebpredict._numerics.compile import compiled
from toy.middle import double

@compiled
def run(x):
    return double(x) + 1
"""
CALLEE = """
from ebpredict._numerics.compile import subroutine
{imports}

@subroutine
def {name}(x):
    return {value}
"""
REPORT = "from toy.caller import run; print(run(10), sum(run.stats.cache_hits.values()))"


def test_cache_serves_a_second_process_until_a_callee_changes(tmp_path):
    (package := tmp_path / "toy").mkdir()
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    middle = CALLEE.format(imports="from toy.leaf import leaf", name="double", value="2 * leaf(x)")
    (package / "middle.py").write_text(middle)

    def result_and_hits(value):
        (package / "leaf.py").write_text(CALLEE.format(imports="", name="leaf", value=value))
        return subprocess.check_output([sys.executable, "-B", "-c", REPORT], cwd=tmp_path).split()

    assert result_and_hits("x + 1") == [b"23", b"0"]
    assert result_and_hits("x + 1") == [b"23", b"1"]
    assert result_and_hits("x + 2") == [b"25", b"0"]


@pytest.mark.parametrize(
    "params", [{}, {"sigma2": 2, "alpha": 1, "max_size": np.int32(9), "dense_background": True}]
)
def test_each_loop_is_compiled_once_whatever_the_input(wide, params):
    X, y, *_ = wide
    fit(X, y, dense_background=True).predict_interval(X)
    before = count_signatures()
    for rows in (X.astype(np.float32), np.asfortranarray(X), X[:, ::-1].astype(int), X[:, :1]):
        model = fit(rows, y, **params)
        model.predict_interval(rows[:1])
        model.coef_interval()
    assert count_signatures() == before
    assert before["run_steps"] > 0


def count_signatures():
    return {
        value.__name__: len(value.signatures)
        for name, module in list(sys.modules.items())
        if name.startswith("ebpredict")
        for value in vars(module).values()
        if numba.extending.is_jitted(value) and value.targetoptions.get("nogil")
    }
