import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ebpredict
from tests.helpers import fit

ROOT = str(Path(ebpredict.__file__).parents[1])
SMALL_FITS = """
import sys, warnings
import numpy as np
from ebpredict import EmpiricalBayesClassifier, EmpiricalBayesRegressor

warnings.simplefilter("ignore", UserWarning)
warnings.simplefilter("error", RuntimeWarning)
rng = np.random.default_rng(0)
X = rng.normal(size=(30, 40))
y, options = rng.normal(2 * X[:, 7]), {"n_draws": 100, "n_burnin": 50, "random_state": 0}
model = EmpiricalBayesRegressor(dense_background=True, robust=True, **options).fit(X, y)
print(*model.predict_interval(X[:3]).ravel())
probit = sys.modules["ebpredict._sampler.probit_kernel"]._run_sweeps
assert not getattr(probit, "signatures", None)
print(*EmpiricalBayesClassifier(**options).fit(X, y > 0).decision_function(X[:3]))
"""


def run(script, folder=None, **variables):
    inherited = {k: v for k, v in os.environ.items() if folder is None or k != "NUMBA_CACHE_DIR"}
    variables = inherited | {"PYTHONPATH": ROOT} | variables
    command = [sys.executable, "-B", "-c", script]
    result = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return [float(word) for word in result.stdout.split()]


@pytest.mark.slow
@pytest.mark.compiler
def test_plain_python_gives_the_compiled_answers():
    assert_allclose(run(SMALL_FITS, NUMBA_DISABLE_JIT="1"), run(SMALL_FITS), rtol=1e-6)


CALLER = """
from ebpredict._numerics.compile import compiled
from toy.middle import double
from toy.numbers import TERMS

@compiled
def run(x):
    return double(x) + TERMS[1]
"""
CALLEE = """
from ebpredict._numerics.compile import subroutine
{imports}

@subroutine
def {name}(x):
    return {value}
"""
REPORT = """
from toy.caller import run
print(run(10), sum(run.stats.cache_hits.values()))
"""
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
"""


@pytest.fixture
def toy(tmp_path):
    """Runs a small package in a new process, and gives its result and its hits in the cache."""
    (package := tmp_path / "toy").mkdir()
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    middle = CALLEE.format(imports="from toy.leaf import leaf", name="double", value="2 * leaf(x)")
    (package / "middle.py").write_text(middle)

    def result_and_hits(leaf="x + 1", terms=(0, 1), before="", **variables):
        (package / "leaf.py").write_text(CALLEE.format(imports="", name="leaf", value=leaf))
        (package / "numbers.py").write_text(f"TERMS = {terms}")
        homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(tmp_path / "home"))
        return run(before + REPORT, tmp_path, **homes | variables)

    return result_and_hits


@pytest.mark.slow
@pytest.mark.compiler
def test_cache_serves_a_second_process_until_a_callee_or_a_constant_changes(toy, tmp_path):
    assert [toy(), toy(), toy("x + 2"), toy(terms=(0, 5))] == [[23, 0], [23, 1], [25, 0], [27, 0]]
    assert {path.suffix for path in (tmp_path / "toy").rglob("*")} == {".py"}


@pytest.mark.slow
@pytest.mark.compiler
def test_unlike_processors_share_no_file(toy, tmp_path):
    assert [toy(), toy(NUMBA_CPU_NAME="generic")] == [[23, 0], [23, 0]]
    assert len(list((tmp_path / "home").rglob("*.nbi"))) == 2


@pytest.mark.slow
@pytest.mark.compiler
def test_nowhere_to_write(toy, tmp_path):
    (tmp_path / "home").touch()
    assert toy() == [23, 0]
    assert not list(tmp_path.rglob("*.nb?"))


@pytest.mark.slow
@pytest.mark.compiler
@pytest.mark.skipif(sys.platform == "win32", reason="There is no limit on the size of files.")
def test_a_full_disk(toy, tmp_path):
    assert toy(before=FULL_DISK) == [23, 0]
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.slow
@pytest.mark.compiler
@pytest.mark.parametrize("pattern", ["*.nbc", "*.nbi"])
def test_a_damaged_cache_is_passed_over_and_then_replaced(toy, tmp_path, pattern):
    toy()
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(path.read_bytes().replace(b"numba.core", b"numba\xffcore"))
    assert [toy(), toy()] == [[23, 0], [23, 1]]


@pytest.mark.slow
@pytest.mark.compiler
def test_a_blocked_folder_sends_nothing_into_the_package(toy, tmp_path):
    toy()
    folder = next(tmp_path.rglob("*.nbc")).parent
    shutil.rmtree(folder)
    folder.touch()
    assert toy() == [23, 0]
    assert not list(tmp_path.rglob("*.nb?"))


@pytest.mark.slow
@pytest.mark.compiler
def test_the_cache_cannot_be_imported(toy, tmp_path):
    toy(NUMBA_CACHE_DIR=str(tmp_path / "given"))
    assert [path.name.isidentifier() for path in (tmp_path / "given").iterdir()] == [False]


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
