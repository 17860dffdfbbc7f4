"""The layout, the docs, the notebooks and the packaging."""

import ast
import doctest
import graphlib
import importlib
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
import torch

from torchalqc import cli
from torchalqc.controllers.adaptive.findings import KINDS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WITH_EXAMPLES = [
    path for path in sorted(ROOT.glob("torchalqc/**/*.py")) if ">>>" in path.read_text("utf-8")
]
LAYERS = [
    "__main__",
    "cli",
    "_commands",
    "_export",
    "logs",
    "experiments",
    "controllers",
    "costs",
    "plants",
    "theory",
    "nn",
]


def imports_of(path):
    """The package's own modules that a file imports when it runs, in functions too."""
    package, tree = path.relative_to(ROOT).parts[:-1], ast.parse(path.read_text("utf-8"))
    guards = [n for n in tree.body if isinstance(n, ast.If) and "TYPE_CHECKING" in ast.dump(n.test)]
    typing_only = {id(node) for guard in guards for node in guard.body}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level and id(node) not in typing_only:
            source = ROOT.joinpath(*package[: len(package) + 1 - node.level])
            source = source.joinpath(*(node.module or "").split("."))
            for alias in node.names:
                places = source / alias.name, source
                files = (f for p in places for f in (p.with_suffix(".py"), p / "__init__.py"))
                yield next(file for file in files if file.exists())


def test_imports_point_one_way_and_never_in_a_circle():
    def rank(path):
        name = path.relative_to(ROOT / "torchalqc").parts[0].removesuffix(".py")
        return LAYERS.index(name) if name in LAYERS else len(LAYERS)

    graph = {path: set(imports_of(path)) for path in (ROOT / "torchalqc").rglob("*.py")}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)
    for path, imported in graph.items():
        assert all(rank(each) >= rank(path) for each in imported), path


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_on_a_page(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_on_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {}
    for language, block in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.S | re.M):
        if language == "python":
            exec(compile(block, str(page), "exec"), names)
        for line in re.findall(r"^torchalqc ([^#\n]*)", block, re.M):
            short = [] if line.startswith(("fit", "export")) else ["--steps", "30"]
            assert cli.main([*shlex.split(line), *short]) == 0


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.stem)
def test_the_examples_in_docstrings(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, tried = doctest.testmod(module, extraglobs={"torch": torch}, verbose=False)
    assert tried and not failed


def test_every_finding_has_an_entry_in_the_manual():
    entries = re.findall(
        r"^### `(\w+)`", (ROOT / "docs/troubleshooting.md").read_text("utf-8"), re.M
    )
    assert entries == list(KINDS)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_plots_and_runs(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, 4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "notebooks").mkdir()
    monkeypatch.delenv("MPLBACKEND")
    nbclient.NotebookClient(notebook, timeout=900).execute(cwd=tmp_path / "notebooks")


@pytest.mark.slow
def test_the_wheel_works_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "runs", "build", "*.egg-info")
    )
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", source], check=True, capture_output=True
    )
    (wheel,) = source.glob("dist/*.whl")
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "-t", site, wheel], check=True
    )
    assert (site / "torchalqc" / "py.typed").exists()
    shipped = {path.relative_to(site) for path in site.glob("torchalqc/**/*.py")}
    assert shipped == {path.relative_to(ROOT) for path in ROOT.glob("torchalqc/**/*.py")}
    command = [site / "bin" / "torchalqc", "run", "double_integrator", "--steps", "50"]
    subprocess.run(command, cwd=tmp_path, env={"PYTHONPATH": str(site)}, check=True)
