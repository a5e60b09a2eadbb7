"""Every example of the manual, and every notebook at its small size, runs."""

import json
import re
import shlex
from pathlib import Path

import nbclient
import nbformat
import pytest
import typer.main
from helpers import ROOT
from matplotlib import pyplot

from jaxpp._cli.experiment import read_experiment
from jaxpp._cli.main import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, tmp_path, monkeypatch, capsys):
    """A line `print(...)  # text` must print that text."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    with pyplot.rc_context():  # A page may set a style, which must not reach later tests.
        exec(compile(code, page.name, "exec"), {})
    pyplot.close("all")
    printed = capsys.readouterr().out
    promised = re.findall(r"^print\(.*  # (.*)$", code, re.M)
    assert promised
    assert [text for text in promised if text not in printed] == []


def test_experiment_files_can_be_read(tmp_path):
    example = tmp_path / "example.toml"
    for page in PAGES:
        for block in blocks(page, "toml"):
            example.write_text(block, encoding="utf-8")
            assert read_experiment(example).kind in block


def test_commands_can_be_parsed():
    commands = typer.main.get_command(app).commands
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for name, arguments in re.findall(r"(?:^|`)jaxpp (\w+) ([^`#\n]+)", text, re.M):
            # A sentence can begin with "jaxpp" too.
            if name in commands:
                assert commands[name].make_context(name, shlex.split(arguments)).params


def anchors(page):
    """Return the anchors of a page's headings, as GitHub and Sphinx make them."""
    headings = re.findall(r"^#+ (.*)$", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            assert anchor in anchors(linked), (target, anchor)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks(path, tmp_path, monkeypatch):
    def pictures(notebook):
        return json.dumps(notebook.cells).count('"image/png"')

    monkeypatch.setenv("JAXPP_NOTEBOOK_SIZE", "small")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    assert stored and Path(path).stat().st_size < 600_000
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert pictures(notebook) == stored
