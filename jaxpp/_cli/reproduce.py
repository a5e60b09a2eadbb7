"""`jaxpp reproduce`: the papers' 11 figures, and a report of printed and computed numbers."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

import jaxpp as pp

from .._checks import choice
from .._papers.catalogue import PAPERS
from .._papers.paper import Paper
from .._plots.style import retitle
from .output import Output, OutputFiles, checked_format, open_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PREFACE = """# Printed and computed

Made by `jaxpp reproduce` with jaxpp {version}. Simulated numbers are means ± one standard error,
from seed 0. A printed number agrees if it is within one unit of its last digit, and nearly agrees
within 0.1%. A verdict is reached from the preset's start and horizon.
"""


def _ensemble(preset: pp.Preset, noisy: bool) -> pp.Solution:
    """Without noise, one path; from the same model, whose compiled program then serves again."""
    model = preset.model if noisy else preset.model.replace(sigma=(0, 0, 0), gamma=(0, 0, 0))
    every = max(1, round(preset.t1 / preset.dt) // 1000)
    return pp.simulate(
        model, preset.u0, preset.t1, preset.dt, paths=128 if noisy else 1, save_every=every
    )


def _draw(figure: "Figure", paper: Paper, preset: pp.Preset) -> None:
    model = preset.model
    noisy = bool(model.sigma.any())
    solution = _ensemble(preset, noisy)
    if not noisy:
        left, right = figure.subplots(1, 2)
        pp.plot.paths(solution, ax=left)
        pp.plot.phase_portrait(solution, ax=right)
        return
    quiet = _ensemble(preset, noisy=False)
    assert quiet.us is not None and quiet.ts is not None
    log = paper.log_scales.get("noisy", float(solution.log_final.mean()) < -10)
    cells = figure.add_gridspec(2, 5, width_ratios=[1, 1, 1, 1.2, 0.1])  # room for a 3D label
    for i, state in enumerate(model.states):
        ax = figure.add_subplot(cells[0, i])
        if not log:
            ax.plot(quiet.ts, quiet.us[0, :, i], "k--", lw=1, label="no noise", zorder=3)
        pp.plot.paths(solution, state, ax=ax, log=log)
    pp.plot.phase_portrait(
        solution, model.states, ax=figure.add_subplot(cells[:, 3], projection="3d"), samples=1
    )
    lower = [figure.add_subplot(cells[1, i]) for i in range(3)]
    if not paper.panels(preset, solution, lower):
        pp.plot.paths(quiet, ax=lower[0], log=paper.log_scales.get("quiet", False))
        retitle(lower[0], "without noise")
        pp.plot.running_average(solution, ax=lower[1])
        pp.plot.extinction_curve(pp.extinction_curve(solution), ax=lower[2]).set_ylabel(
            "share that was lost"
        )


def _picture_stem(preset_name: str) -> str:
    return preset_name.replace("/", "-")


def _presets_of(paper: str) -> list[str]:
    return [name for name in pp.preset_names() if name.startswith(paper)]


def _section(output: Output, name: str) -> list[str]:
    """Draw one paper's figures, and return the lines of its part of the report."""
    paper = PAPERS[name]
    presets = [pp.preset(preset_name) for preset_name in _presets_of(name)]
    print(
        f"{paper.authors}: drawing {len(presets)} figures and checking the printed numbers",
        flush=True,
    )
    lines = [f"## {paper.authors}\n", "| what | printed | computed | agrees |", "|---|---|---|---|"]
    lines += [f"| {' | '.join(claim)} |" for claim in paper.claims()]
    for preset in presets:
        stem = _picture_stem(preset.name)
        title = f"{paper.authors}, figure {preset.name[-1]}"
        size = (16, 6.5) if preset.model.sigma.any() else (11, 4)
        with output.figure(stem, size, title) as figure:
            _draw(figure, paper, preset)
        lines.append(f"\n![{title}]({output.picture_name(stem)})\n\n{title}. {preset.note}")
    return [*lines, ""]


def reproduce(paper: str | None, folder: Path, *, overwrite: bool, picture_format: str) -> None:
    papers = list(PAPERS) if paper is None else [choice("paper", paper, PAPERS)]

    # A new report replaces the whole of an old one, so another paper's figures would be stale.
    every_figure = [_picture_stem(name) for name in pp.preset_names()]
    files = OutputFiles("reproduce", always=["report.md"], pictures=every_figure)
    figures = [_picture_stem(name) for chosen in papers for name in _presets_of(chosen)]
    planned = dataclasses.replace(files, pictures=figures).names(checked_format(picture_format))

    with open_output(folder, files, overwrite, picture_format, planned) as output:
        lines = [_PREFACE.format(version=pp.__version__)]
        for name in papers:
            lines += _section(output, name)
        output.write("report.md", "\n".join(lines).encode())
        output.publish()
    print(output.summary())
