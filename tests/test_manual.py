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
    exec(compile(code, page.name, "exec"), {})
    pyplot.close("all")
    printed, promised = capsys.readouterr().out, re.findall(r"^print\(.*  # (.*)$", code, re.M)
    assert promised and [text for text in promised if text not in printed] == []


def test_files_commands_and_links(tmp_path):
    commands = typer.main.get_command(app).commands
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for block in blocks(page, "toml"):
            (tmp_path / "example.toml").write_text(block, encoding="utf-8")
            assert read_experiment(tmp_path / "example.toml").kind in block
        for line in re.findall(r"(?:^|`)jaxpp (\w+ [^`#\n]+)", text, re.M):
            name, *arguments = shlex.split(line)
            if name in commands:
                assert commands[name].make_context(name, arguments).params
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), (page, target)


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
