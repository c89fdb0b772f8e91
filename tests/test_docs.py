"""Every snippet in the docs, and every example, runs."""

import doctest
import re
import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot

import ebpredict
from ebpredict import EmpiricalBayesRegressor

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_lead_somewhere(page):
    text, namespace = page.read_text(encoding="utf-8"), {}
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(snippet, namespace)
    targets = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_reference_is_complete():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    model = EmpiricalBayesRegressor().fit([[0], [1], [2], [4], [5]], [0, 1, 3, 4, 4])
    public = [name for name in vars(model) if not name.startswith("_")]
    public += [name for name in vars(type(model)) if not name.startswith(("_", "set_"))]
    public += [*model.diagnostics_, *ebpredict.metrics.__all__, *ebpredict.plot.__all__]
    assert [name for name in public if f"`{name}" not in reference] == []


def test_docstring_example():
    example = doctest.DocTestParser().get_doctest(EmpiricalBayesRegressor.__doc__, {}, "", "", 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_quickstart(capsys):
    runpy.run_path(str(ROOT / "examples/quickstart.py"))
    coverage = float(re.search(r"cover ([\d.]+)%", capsys.readouterr().out)[1])
    assert 90 < coverage < 99


def test_plots_example():
    runpy.run_path(str(ROOT / "examples/plots.py"))
    assert pyplot.imread("plots.png").std() > 0
