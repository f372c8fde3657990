"""The examples of the README, the docs and the notebooks run, at a small size."""

import re
import shlex
from dataclasses import replace

import nbformat
import pytest
import yaml
from nbclient import NotebookClient
from sphinx.cmd.build import main as sphinx
from support import ROOT, TINY, quick, run

import deepshjb as ds
from deepshjb.cli.schema import _SECTIONS
from deepshjb.problems.battery import made_up_prices


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_commands(page, folder):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("deepshjb ")]
    for line in lines:
        words = shlex.split(line, comments=True)[1:]
        run(folder, *words, *{"train": TINY, "evaluate": ["--paths", "500"]}.get(words[0], []))
    return len(lines)


@pytest.mark.parametrize("page", ["README.md", "docs/solutions.md"])
def test_python_examples(page, tmp_path, monkeypatch):
    solve, names = ds.solve, {}
    monkeypatch.setattr(ds, "solve", lambda problem, settings=None, seed=0: solve(problem, quick(4), seed=seed))
    monkeypatch.chdir(tmp_path)
    exec(blocks(page, "python")[0], names)
    solution = names["solution"]
    assert solution.reward.mean > -0.3 and solution.certificate.gap < 0.03


def test_the_readmes_commands(tmp_path):
    assert run_commands("README.md", tmp_path) == 6


def test_the_walk_through(tmp_path):
    (tmp_path / "my_problem.py").write_text(blocks("docs/problems.md", "python")[0])
    (tmp_path / "conf" / "problem").mkdir(parents=True)
    (tmp_path / "conf" / "problem" / "mine.yaml").write_text(blocks("docs/problems.md", "yaml")[0])
    assert run_commands("docs/problems.md", tmp_path) == 2


@pytest.mark.parametrize("name", ["first_solve", "own_problem", "csv_to_onnx", "theorems", "battery_size", "catalogue"])
def test_notebook(name, tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    (size,) = (cell for cell in notebook.cells if cell.source.startswith("STEPS, ITERATIONS ="))
    size.source = f"STEPS, ITERATIONS = 6, {1 if name in ('csv_to_onnx', 'battery_size', 'catalogue') else 3}"
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


def test_the_data_page(tmp_path, monkeypatch):
    """Its commands and its ONNX example are those of test_export.py."""
    solve, names = ds.solve, {}
    monkeypatch.setattr(ds, "solve", lambda problem: solve(problem, quick(4)))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "prices.csv").write_text("Deutschland\n" + "\n".join(f"{v:.2f}" for v in made_up_prices(2000)[:, 0]))
    exec(blocks("docs/data.md", "python")[0], names)
    assert names["solution"].gain.mean > 0 and names["ramp"].shape == (1, 1)


def run_page(page, monkeypatch, iterations):
    solve, names = ds.solve, {}
    monkeypatch.setattr(ds, "solve", lambda problem: solve(problem, quick(iterations)))
    exec("\n".join(blocks(page, "python")), names)
    return names


def test_the_stopping_page(monkeypatch):
    names = run_page("docs/stopping.md", monkeypatch, 1)
    assert names["solution"].reward.mean == pytest.approx(4.478, rel=0.02) and not names["now"].any()
    assert names["several"].reward.mean > 2.5 * 4.478 and names["several"].simulate(64).a.sum(1).max() == 3


def test_the_page_on_problems_without_an_end(monkeypatch):
    names = run_page("docs/forever.md", monkeypatch, 1)
    assert -8 < names["solution"].reward.mean < -4 and names["order"] > 5 and names["year"].a.shape == (10, 365, 1)


def test_the_deep_learning_page(tmp_path, monkeypatch):
    solve, names = ds.solve, {}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        ds, "solve", lambda problem, given, **more: solve(problem, replace(given, max_iterations=1), **more)
    )
    exec("\n".join(blocks("docs/deep-learning.md", "python")), names)
    assert names["x"].grad.any() and names["costlier"].gain.mean > 0 and not names["terminated"]


def test_the_families_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(blocks("docs/families.md", "python")[0], names := {})
    assert (names["again"].to_pandas()["saving"] > 0).all()


def test_the_risk_page(monkeypatch):
    solution = run_page("docs/risk.md", monkeypatch, 10)["solution"]
    assert -3.6 < solution.reward.mean < solution.tail.mean.mean  # unhedged, the worse half loses about 5


def test_the_site_builds_without_a_warning_and_names_everything(tmp_path):
    """`test_notebook` runs the notebooks."""
    assert sphinx(["-qW", "-D", "nb_execution_mode=off", "-c", str(ROOT / "docs"), str(ROOT), str(tmp_path / "s")]) == 0
    for page, module in (("api", ds), ("gallery", ds.problems)):
        text = (tmp_path / "s" / "docs" / f"{page}.html").read_text()
        assert not [name for name in module.__all__ if f'id="{module.__name__}.{name}"' not in text]


def test_the_citation_has_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == ds.__version__


def test_every_key_is_documented():
    page = (ROOT / "docs" / "config.md").read_text()
    assert not [key for group, keys in _SECTIONS.items() for key in keys if f"`{group}.{key}`" not in page]


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
