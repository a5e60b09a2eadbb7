"""`jaxpp reproduce`: redraw the papers' figures, and set their printed numbers beside our own."""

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

`jaxpp reproduce` made this report, with jaxpp {version}. Each table sets what a paper printed
beside what jaxpp computes.

- A printed number agrees if it is within one unit of its last digit, and nearly agrees if it is
  within 0.1%.
- A simulated number is a mean ± one standard error, from the seed 0.
- Whether a species persists is judged from the start and over the time of the figure's preset.
"""

_NOISY_PATHS = 128
_SAVED_POINTS = 1000  # of each path, roughly
# Paths whose final log densities are under this on average have died out, and get a log axis.
_VANISHED_LOG_DENSITY = -10
# These sizes are in inches.
_SIZE_WITH_NOISE = (16, 6.5)
_SIZE_WITHOUT_NOISE = (11, 4)


def reproduce(paper: str | None, folder: Path, *, overwrite: bool, picture_format: str) -> None:
    """Write the figures and the report of one paper, or of all if `paper` is None."""
    papers = list(PAPERS) if paper is None else [choice("paper", paper, PAPERS)]

    # A new report replaces the whole of an old one, so --overwrite must remove the figures of every
    # paper. But only those of the chosen papers are about to be written.
    every_figure = [_picture_stem(name) for name in pp.preset_names()]
    files = OutputFiles("reproduce", always=["report.md"], pictures=every_figure)
    chosen_figures = [_picture_stem(name) for name in _preset_names(*papers)]
    chosen_files = dataclasses.replace(files, pictures=chosen_figures)
    planned = chosen_files.names(checked_format(picture_format))

    with open_output(folder, files, overwrite, picture_format, planned) as output:
        lines = [_PREFACE.format(version=pp.__version__)]
        for name in papers:
            lines += _report_on_paper(output, name)
        output.write("report.md", "\n".join(lines).encode())
        output.publish()
    print(output.summary())


def _picture_stem(preset_name: str) -> str:
    return preset_name.replace("/", "-")


def _preset_names(*papers: str) -> list[str]:
    """List the presets of these papers. A preset is named as in wu-yuan/fig3."""
    return [name for name in pp.preset_names() if name.startswith(papers)]


def _report_on_paper(output: Output, name: str) -> list[str]:
    """Draw one paper's figures, and return the lines of its part of the report, in Markdown."""
    paper = PAPERS[name]
    presets = [pp.preset(preset_name) for preset_name in _preset_names(name)]
    print(
        f"{paper.authors}: drawing {len(presets)} figures and checking the printed numbers",
        flush=True,
    )
    lines = [f"## {paper.authors}\n", "| what | printed | computed | agrees |", "|---|---|---|---|"]
    lines += [f"| {' | '.join(claim)} |" for claim in paper.claims()]

    for preset in presets:
        stem = _picture_stem(preset.name)
        _, _, number = preset.name.rpartition("fig")
        title = f"{paper.authors}, figure {number}"
        has_noise = preset.model.sigma.any()
        size = _SIZE_WITH_NOISE if has_noise else _SIZE_WITHOUT_NOISE
        with output.figure(stem, size, title) as figure:
            if has_noise:
                _draw_with_noise(figure, paper, preset)
            else:
                _draw_without_noise(figure, preset)
        lines.append(f"\n![{title}]({output.picture_name(stem)})\n\n{title}. {preset.note}")
    return [*lines, ""]


def _simulate(preset: pp.Preset, model: pp.Model, paths: int) -> pp.Solution:
    steps = round(preset.t1 / preset.dt)
    save_every = max(1, steps // _SAVED_POINTS)
    return pp.simulate(model, preset.u0, preset.t1, preset.dt, paths=paths, save_every=save_every)


def _path_without_noise(preset: pp.Preset) -> pp.Solution:
    # Setting the noise to 0 keeps the model's structure, and so its compiled program serves again.
    # `Model.deterministic` would need another.
    return _simulate(preset, preset.model.replace(sigma=(0, 0, 0), gamma=(0, 0, 0)), paths=1)


def _draw_without_noise(figure: "Figure", preset: pp.Preset) -> None:
    solution = _path_without_noise(preset)
    left, right = figure.subplots(1, 2)
    pp.plot.paths(solution, ax=left)
    pp.plot.phase_portrait(solution, ax=right)


def _draw_with_noise(figure: "Figure", paper: Paper, preset: pp.Preset) -> None:
    """Draw each state's paths above three further panels, with a phase portrait on the right."""
    states = preset.model.states
    noisy = _simulate(preset, preset.model, _NOISY_PATHS)
    quiet = _path_without_noise(preset)
    assert quiet.us is not None and quiet.ts is not None
    has_vanished = float(noisy.log_final.mean()) < _VANISHED_LOG_DENSITY
    log = paper.log_scales.get("noisy", has_vanished)

    # The narrow last column stays empty, to make space for a label of the portrait in 3D.
    cells = figure.add_gridspec(2, 5, width_ratios=[1, 1, 1, 1.2, 0.1])
    for column, state in enumerate(states):
        ax = figure.add_subplot(cells[0, column])
        if not log:
            ax.plot(quiet.ts, quiet.us[0, :, column], "k--", lw=1, label="no noise", zorder=3)
        pp.plot.paths(noisy, state, ax=ax, log=log)
    portrait = figure.add_subplot(cells[:, 3], projection="3d")
    pp.plot.phase_portrait(noisy, states, ax=portrait, samples=1)

    lower_row = [figure.add_subplot(cells[1, column]) for column in range(3)]
    paper_drew_its_own = paper.panels(preset, noisy, lower_row)
    if paper_drew_its_own:
        return
    left, middle, right = lower_row
    pp.plot.paths(quiet, ax=left, log=paper.log_scales.get("quiet", False))
    retitle(left, "without noise")
    pp.plot.running_average(noisy, ax=middle)
    pp.plot.extinction_curve(pp.extinction_curve(noisy), ax=right)
    right.set_ylabel("fraction of paths extinct")
