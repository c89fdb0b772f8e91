"""Every snippet in the docs, and every example, runs."""

import doctest
import re
import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot

import ebpredict

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
every_estimator = pytest.mark.parametrize(
    "name", ["wide_model", "ensemble", "classifier", "class_ensemble", "survival"]
)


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


def anchors(page):
    """Return the anchors that GitHub gives to the page's headings."""
    headings = re.findall(r"^#+ (.+)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_to_sections_lead_to_headings():
    broken = [
        f"{page.name}: {target}#{anchor}"
        for page in [*PAGES, ROOT / "CHANGELOG.md"]
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text(encoding="utf-8")
        )
        if anchor not in anchors(page.parent / target if target else page)
    ]
    assert broken == []


@every_estimator
def test_reference_is_complete(request, name):
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    model = request.getfixturevalue(name)
    own = [kind for kind in type(model).__mro__ if kind.__module__.startswith("ebpredict")]
    public = [name for holder in (model, *own) for name in vars(holder)]
    public = [name for name in public if not name.startswith(("_", "set_"))]
    public += [*model.diagnostics_, *ebpredict.metrics.__all__, *ebpredict.plot.__all__]
    public += set(ebpredict.__all__) - {"metrics"}
    assert [name for name in public if f"`{name}" not in reference] == []


@every_estimator
def test_docstring_example(request, name):
    text = type(request.getfixturevalue(name)).__doc__
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, "", "", 0))
    assert result.failed == 0 < result.attempted


@pytest.mark.slow
@pytest.mark.parametrize("name", ["quickstart", "spectra", "counts", "cohort"])
def test_examples_cover_their_new_rows(capsys, name):
    runpy.run_path(str(ROOT / f"examples/{name}.py"))
    coverage = float(re.search(r"cover ([\d.]+)%", capsys.readouterr().out)[1])
    assert 90 < coverage < 99


@pytest.mark.slow
def test_diagnosis_is_right_more_often_where_it_is_clear(capsys):
    runpy.run_path(str(ROOT / "examples/diagnosis.py"))
    clear, uncertain = map(float, re.findall(r"([\d.]+)% right", capsys.readouterr().out))
    assert clear > max(uncertain, 95)


@pytest.mark.slow
def test_wines_are_placed_and_their_sets_hold(capsys):
    runpy.run_path(str(ROOT / "examples/wines.py"))
    text = capsys.readouterr().out
    assert float(re.search(r"new wines: ([\d.]+)%", text)[1]) > 90
    assert float(re.search(r"cultivar for ([\d.]+)%", text)[1]) > 94
    assert "marked by" in text
    assert "noise" not in text


@pytest.mark.slow
def test_genes_add_to_age_and_stage(capsys):
    runpy.run_path(str(ROOT / "examples/relapse.py"))
    text = capsys.readouterr().out
    ours, clinical = map(float, re.search(r"patients: ([\d.]+), against ([\d.]+)", text).groups())
    assert ours > clinical + 0.1
    assert "['x9']" in text


@pytest.mark.slow
def test_plots_example():
    runpy.run_path(str(ROOT / "examples/plots.py"))
    assert pyplot.imread("plots.png").std() > 0
