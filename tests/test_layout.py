"""Data moves one way: each stage imports only from those before it."""

import ast
from pathlib import Path

import pytest

import ebpredict

STAGES = [
    "_numerics",
    "_data",
    "_censoring",
    "_design",
    "_model",
    "_sampler",
    "_mixture",
    "_posterior",
]
STAGES += [
    "_ensemble",
    "_explanation",
    "_outcomes",
    "_records",
    "_saving",
    "estimators",
    "_wrappers",
    "metrics",
    "plot",
    "__init__",
]
PACKAGE = Path(ebpredict.__file__).parent


def imports_of(stage):
    for path in [*PACKAGE.glob(f"{stage}.py"), *PACKAGE.glob(f"{stage}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                assert not any(name.name.startswith("ebpredict") for name in node.names)
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ebpredict"):
                yield from ([*node.module.split("."), name.name][1:] for name in node.names)


def test_every_folder_is_a_stage():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {name.removesuffix(".py") for name in found} == set(STAGES)


@pytest.mark.parametrize("stage", STAGES)
def test_imports_go_one_way(stage):
    allowed = STAGES[: STAGES.index(stage) + 1]
    assert [parts for parts in imports_of(stage) if parts[0] not in allowed] == []


@pytest.mark.parametrize("stage", STAGES[STAGES.index("estimators") + 1 :])
def test_what_is_on_top_knows_only_the_public_estimators(stage):
    hidden = STAGES[STAGES.index("_design") : STAGES.index("estimators")]
    for folder, module, *_ in (parts for parts in imports_of(stage) if len(parts) > 1):
        assert folder not in hidden
        assert not (folder == "estimators" and module.startswith("_"))
