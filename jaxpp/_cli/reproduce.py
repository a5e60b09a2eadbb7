"""`jaxpp reproduce`: the papers' 11 figures, and a report of printed and computed numbers."""

from pathlib import Path
from typing import TYPE_CHECKING

import jaxpp as pp

from .._checks import choice
from . import claims
from .output import Output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PAPERS = {
    "wu-yuan": ("Wu and Yuan", claims.wu_yuan),
    "zhao-song": ("Zhao and Song", claims.zhao_song),
    "wang-zhao": ("Wang and Zhao", claims.wang_zhao),
}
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


def _draw(figure: "Figure", preset: pp.Preset) -> None:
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
    # A log scale for densities that vanish, but not for Zhao and Song's, most of which hold.
    log = float(solution.log_final.mean()) < -10 and not isinstance(model, pp.ZhaoSong)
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
    if preset.name == "wang-zhao/fig1":
        histogram = pp.stationary_histogram(model, preset.u0, 2 * preset.t1, preset.dt, paths=128)
        for ax, state in zip(lower, model.states, strict=True):
            pp.plot.histogram(histogram, state, ax=ax)
    elif isinstance(model, pp.WuYuan) and not log:
        bounds = pp.persistence_bounds(model, published=True, kappa=0.4)
        for ax, state in zip(lower, model.states, strict=True):
            pp.plot.running_average(solution, state, ax=ax, bounds=bounds).set_title(
                "with the published bounds, κ = 0.4", size="medium"
            )
    else:
        pp.plot.paths(quiet, ax=lower[0], log=isinstance(model, pp.WangZhao)).set_title(
            "without noise", size="medium"
        )
        pp.plot.running_average(solution, ax=lower[1])
        pp.plot.extinction_curve(pp.extinction_curve(solution), ax=lower[2]).set_ylabel(
            "share that fell under 1e-6"
        )


def _file(name: str) -> str:
    return name.replace("/", "-") + ".png"


def reproduce(paper: str | None, folder: Path, overwrite: bool) -> None:
    papers = list(_PAPERS) if paper is None else [choice("paper", paper, _PAPERS)]
    figures = {paper: [n for n in pp.preset_names() if n.startswith(paper)] for paper in papers}
    output = Output(
        folder, ["report.md", *(_file(n) for ns in figures.values() for n in ns)], overwrite
    )
    lines = [_PREFACE.format(version=pp.__version__)]
    for paper, names in figures.items():
        authors, compare = _PAPERS[paper]
        print(
            f"{authors}: drawing {len(names)} figures and checking the printed numbers", flush=True
        )
        lines += [f"## {authors}\n", "| what | printed | computed | agrees |", "|---|---|---|---|"]
        lines += ["| " + " | ".join(claim) + " |" for claim in compare()]
        for preset in map(pp.preset, names):
            title = f"{authors}, figure {preset.name[-1]}"
            size = (16, 6.5) if preset.model.sigma.any() else (11, 4)
            with output.figure(_file(preset.name), size, title) as figure:
                _draw(figure, preset)
            lines.append(f"\n![{title}]({_file(preset.name)})\n\n{title}. {preset.note}")
        lines.append("")
    output.write("report.md", "\n".join(lines).encode())
    print(output.report())
