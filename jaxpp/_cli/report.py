"""The report of `jaxpp analyze --out`: one page, with its figures as PDF and its tables as CSV.

Each section yields the blocks of its part of the page, and adds their files to the output. A
section that has no meaning for the model, or no numbers, yields nothing.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import jaxpp as pp

from .._checks import warnings_suppressed
from .._estimators.groups import describe_joined
from .._model.display import displayed_parameters
from .._model.latex import jump_laws
from .._model.model import structure_of, values_of
from .._model.published import Published
from .._spelling import printed_name
from .._tables.facts import outcome_in_words
from .._tables.layout import STANDARD_ERROR, TOTAL_ERROR
from .extinction import Estimate, estimates_in
from .findings import Findings, estimate_in_words
from .output import Output, OutputFiles
from .page import Block, Formula, Heading, Links, Paragraph, Picture, Table, render
from .tidy import csv_of

if TYPE_CHECKING:
    from xarray import Dataset

# The first line of each CSV file. By it, too, --overwrite knows an earlier run's table for ours.
_HEADERS = {
    "parameters.csv": "parameter,value",
    "verdicts.csv": "species,verdict,invasion_rate,invasion_rate_se,reason,invasion_rate_error",
    "conditions.csv": "kind,quantity,value,remark",
    "averages.csv": "state,average,se,error,outcome",
    "slopes.csv": "state,parameter,slope,se,error",
    "densities.csv": "state,at,density,se,error",
    "extinction.csv": ",".join(Estimate._fields),
}
_FOR_A_PAPER = ("report-tables.tex", "report-tables.md")
_ALWAYS_WRITTEN = ("report.html", "verdicts.csv", "averages.csv", *_FOR_A_PAPER)
FILES = OutputFiles(
    "analyze",
    always=_ALWAYS_WRITTEN,
    pictures=("averages", "slopes", "extinction", "paths", "densities"),
    optional_tables={
        name: header for name, header in _HEADERS.items() if name not in _ALWAYS_WRITTEN
    },
    formats=("pdf",),
)

_MOST_PANELS = 6  # A figure has a panel for each state, up to this many.
# These sizes are in inches.
_PANEL_HEIGHT = 3.2
_PANEL_WIDTH = 3.8
_MARGINS_WIDTH = 1.6
_PAGE_WIDTH = 9.4
_AXIS_HEIGHT = 1.2  # of a bar chart, besides its bars
_BAR_HEIGHT = 0.3
_MOST_FULL_BARS = 30  # These fill a page, so any more are drawn thinner.

_SHOWN_PATHS = 200
_SHOWN_STEPS = 1600  # Beyond these a plot of paths is a blur.
_SAVE_EVERY = 2  # steps between the points that are drawn of a path
# Paths get a logarithmic axis if ln u rises above this, which is where u is about 3 million.
_LARGEST_LINEAR_LOG = 15
_DENSITY_BUDGET = 2e8  # path-steps for each stationary density


def _write_table(output: Output, name: str, rows: Sequence[Sequence[Any]]) -> str:
    """Add a CSV file to the output, and return its name."""
    output.write(name, csv_of(pd.DataFrame(rows, columns=_HEADERS[name].split(","))))
    return name


def _picture(
    output: Output,
    stem: str,
    caption: str,
    panels: Sequence[Callable[..., Any]],
    panel_height: float = _PANEL_HEIGHT,
    tables: Sequence[str] = (),
) -> Picture:
    """Draw a figure, whose `panels` each take `ax=`, and add its PDF to the output."""
    # Rows hold up to three panels, but four look better as a square.
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    width = min(_PAGE_WIDTH, _MARGINS_WIDTH + _PANEL_WIDTH * columns)
    with output.figure(stem, (width, panel_height * rows)) as figure:
        for place, draw in enumerate(panels, start=1):
            draw(ax=figure.add_subplot(rows, columns, place))
    return Picture(figure, caption, [*tables, output.picture_name(stem)])


def _living_states(averages: "Dataset") -> list[str]:
    """List the states whose long-run average is known and positive."""
    return averages["state"].values[averages["value"].values > 0].tolist()


def _model_section(output: Output, model: pp.Model) -> Iterator[Block]:
    structure = structure_of(model)
    values = values_of(model)
    yield Heading("The model, as it was understood")
    if isinstance(model, Published):
        yield Paragraph(f"It is the built-in model {type(model).__name__}.")
    for line in [*model._latex_equations(), *jump_laws(structure, values)]:
        yield Formula(line.replace("&", ""))  # LaTeX's & aligns lines, but each stands alone here.

    species = "; ".join(
        name if states == (name,) else f"{name} ({', '.join(states)})"
        for name, states in structure.species
    )
    features = "".join(f" It has {feature}." for feature in structure.features(values))
    yield Paragraph(f"Its species are: {species}.{features} The noise is Itô's.")

    parameters = {
        name: float(value) for name, value in displayed_parameters(structure, values).items()
    }
    if parameters:
        yield Table(
            header=[printed_name(name) for name in parameters],
            rows=[[f"{value:.6g}" for value in parameters.values()]],
            file=_write_table(output, "parameters.csv", list(parameters.items())),
        )


def _verdict_section(output: Output, findings: Findings) -> Iterator[Block]:
    shown_rows = []
    exact_rows = []
    for species, verdict in findings.verdicts.items():
        rate = estimate_in_words(verdict.invasion_rate, verdict.invasion_rate_error)
        reason = verdict.evidence[:1].upper() + verdict.evidence[1:]
        shown_rows.append((species, verdict.outcome, rate, reason))
        exact_rows.append(
            (
                species,
                verdict.outcome,
                verdict.invasion_rate,
                verdict.invasion_rate_se,
                verdict.evidence,
                verdict.invasion_rate_error,
            )
        )

    yield Heading("Who persists, and why")
    yield Table(
        header=("species", "verdict", "invasion rate", "reason"),
        rows=shown_rows,
        file=_write_table(output, "verdicts.csv", exact_rows),
        note="A species' invasion rate is its growth rate per head while it is rare. Where that "
        f"is positive, it recovers from low numbers. Each ± is {TOTAL_ERROR}.",
    )
    if findings.verdicts.groups:
        yield Paragraph(describe_joined(findings.verdicts.groups))


def _conditions_section(output: Output, findings: Findings) -> Iterator[Block]:
    if not findings.conditions:
        return
    has_errors = any("±" in cell for row in findings.conditions for cell in row)
    yield Heading("The paper's own conditions and bounds")
    yield Table(
        header=("kind", "quantity", "value", "remark"),
        rows=findings.conditions,
        file=_write_table(output, "conditions.csv", findings.conditions),
        note=f"Here a ± is {STANDARD_ERROR}." if has_errors else "",
    )


def _averages_section(output: Output, averages: "Dataset") -> Iterator[Block]:
    names = ("state", "value", "value_se", "value_error", "outcome")
    exact_rows = list(zip(*(averages[name].values.tolist() for name in names), strict=True))
    yield Heading("Long-run averages")
    yield Table(
        header=("state", "average ± 95% error", "outcome"),
        rows=[
            (state, estimate_in_words(value, error), outcome_in_words(outcome))
            for state, value, _, error, outcome in exact_rows
        ],
        file=_write_table(output, "averages.csv", exact_rows),
    )
    if len(_living_states(averages)) > 1:
        bars = partial(pp.plot.averages, averages[["value", "value_error", "outcome"]])
        height = _AXIS_HEIGHT + _BAR_HEIGHT * min(len(exact_rows), _MOST_FULL_BARS)
        caption = "The average density of each state in the long run, with its 95% error."
        yield _picture(output, "averages", caption, [bars], height)


def _slopes_section(output: Output, averages: "Dataset") -> Iterator[Block]:
    living = _living_states(averages)
    if "gradient" not in averages or not living:
        return
    states = averages["state"].values.tolist()
    shown_rows = []
    exact_rows = []
    for parameter in averages["parameter"].values.tolist():
        cells = [printed_name(parameter)]
        for state in states:
            point = averages.sel(parameter=parameter, state=state)
            slope, se, error = (point[f"gradient{part}"].item() for part in ("", "_se", "_error"))
            cells.append(estimate_in_words(slope, error))
            exact_rows.append((state, parameter, slope, se, error))
        shown_rows.append(cells)

    yield Heading("What moves the averages")
    yield Table(
        header=("slope in", *(f"of ⟨{state}⟩ ± 95% error" for state in states)),
        rows=shown_rows,
        file=_write_table(output, "slopes.csv", exact_rows),
    )
    has_slope = averages["gradient"].notnull()
    with_slopes = [state for state in living if has_slope.sel(state=state).any()]
    panels = [
        partial(pp.plot.tornado, averages, state=state) for state in with_slopes[:_MOST_PANELS]
    ]
    if panels:
        caption = "The slopes of the long-run averages in the noise and the jumps, with 95% errors."
        yield _picture(output, "slopes", caption, panels)


def _extinction_section(output: Output, findings: Findings) -> Iterator[Block]:
    estimates = [estimate for result in findings.extinction for estimate in estimates_in(result)]
    if not estimates:
        return
    yield Heading("The risk of extinction")
    yield Table(
        header=("event", "quantity", "value ± 95% error"),
        rows=[estimate.in_words() for estimate in estimates],
        file=_write_table(output, "extinction.csv", estimates),
        note="Each risk and each time is that of the first fall under the level, from the start.",
    )
    for result in findings.extinction:
        if result.sizes.get("time", 0) > 1:
            caption = "The chance of having fallen under the level, with its 95% error."
            yield _picture(
                output, "extinction", caption, [partial(pp.plot.extinction_risk, result)]
            )


def _paths_section(output: Output, findings: Findings) -> Iterator[Block]:
    model = findings.model
    run: dict[str, Any] = findings.run | {
        "t1": min(findings.run["t1"], _SHOWN_STEPS * findings.run["dt"]),
        "paths": _SHOWN_PATHS,
        "burn_in": 0.0,
    }
    solution = pp.simulate(model, **run, save_every=_SAVE_EVERY)
    sound_paths = np.count_nonzero(np.asarray(solution.status) == pp.Status.OK)
    if not sound_paths:
        return

    spans_many_orders = bool(np.any(np.asarray(solution.log_us) > _LARGEST_LINEAR_LOG))
    # A model that switches at random has no one path without noise.
    switches = any(forcing.traits.switches for forcing in structure_of(model).active)
    draw = partial(
        pp.plot.paths, solution, log=spans_many_orders, deterministic=None if switches else model
    )
    panels = [partial(draw, state) for state in model.states[:_MOST_PANELS]]
    caption = (
        f"Each state over time: the median of {sound_paths} simulated paths, a band that shows "
        "their spread, and one of those paths."
    )
    yield Heading("Paths")
    yield _picture(output, "paths", caption, panels)


def _stationary_densities(findings: Findings) -> dict[str, "Dataset"]:
    """Return the density of each of the first living states that has one."""
    settings = {
        name: value for name, value in findings.long_run_settings.items() if name in ("u0", "seed")
    }
    densities = {}
    for state in _living_states(findings.averages)[:_MOST_PANELS]:
        try:
            law = pp.stationary_density(findings.model, state, **settings, budget=_DENSITY_BUDGET)
        except ValueError as refusal:  # The rest of the report stands without it.
            print(f"The report has no density of {state}: {refusal}")
            continue
        if law["density"].notnull().all():
            densities[state] = law
    return densities


def _gaussian_approximation(findings: Findings) -> "Dataset | None":
    """Return the linear noise approximation at the equilibrium near the averages, if it exists."""
    try:
        return pp.linear_noise(findings.model, findings.averages["value"].values)
    except ValueError:  # Many models have no stable equilibrium.
        return None


def _densities_section(
    output: Output, findings: Findings, densities: dict[str, "Dataset"]
) -> Iterator[Block]:
    if not densities:
        return
    gaussian = _gaussian_approximation(findings)
    caption = "The probability density of each state in the long run."
    rows = []
    panels = []
    shows_gaussian = False
    for state, law in densities.items():
        names = (state, "density", "density_se", "density_error")
        columns = (law[name].values.tolist() for name in names)
        rows += [(state, *row) for row in zip(*columns, strict=True)]
        # A Gaussian can be drawn only if the state's variance in it is positive.
        if gaussian is not None and gaussian["covariance"].sel(state=state, other=state) > 0:
            panels.append(partial(pp.plot.density, law, gaussian))
            shows_gaussian = True
        else:
            panels.append(partial(pp.plot.density, law))
    if shows_gaussian:
        caption += " The dashed line is the Gaussian of the linear noise approximation."

    yield Heading("Stationary densities")
    table = _write_table(output, "densities.csv", rows)
    yield _picture(output, "densities", caption, panels, tables=[table])


def _method_section(findings: Findings, densities: dict[str, "Dataset"]) -> Iterator[Block]:
    """Say how the numbers were found, in words that could go into a paper."""
    run = findings.run
    verdicts = findings.verdicts
    start = run["u0"].values() if isinstance(run["u0"], dict) else run["u0"]
    seed = "the file's own key" if "key" in run else f"the seed {run.get('seed', 0)}"
    sentences = [
        f"The equations were simulated with jaxpp {pp.__version__}, by its "
        f"{run.get('scheme', 'split')} scheme and with {seed}.",
        f"The densities started from ({', '.join(f'{density:g}' for density in start)}).",
        "The verdicts rest on the growth rate of each species while it is rare, in each community "
        "of the other species that can persist without it.",
        f"They used {verdicts.paths} paths to t = {verdicts.t1:g}, with a step of {verdicts.dt:g}.",
    ]

    averages = findings.averages
    if np.isfinite(averages["value"]).any() and averages.attrs["paths"]:
        estimates = "averages and slopes" if "gradient" in averages else "averages"
        sentences.append(
            f"The {estimates} come from {averages.attrs['paths']} paths to "
            f"t = {averages.attrs['t1']:g}, with a step of {averages.attrs['dt']:g}. The run was "
            "made long enough for paths from very different starts to give the same averages. "
            f"Each of their errors is {TOTAL_ERROR}."
        )
    if findings.extinction:
        sentences.append(
            "The results on extinction come from weighted paths, which were split as they neared "
            "the level. Dips between two time steps were counted by a Brownian bridge."
        )
    if densities:
        paths = max(law.attrs["paths"] for law in densities.values())
        sentences.append(
            f"Each stationary density is a histogram over up to {paths} paths, taken once they no "
            "longer depended on their starts."
        )
    yield Heading("Method")
    yield Paragraph(" ".join(sentences))


def _section_for_a_paper(output: Output, findings: Findings) -> Iterator[Block]:
    """Write the model and the main tables as LaTeX and as Markdown."""
    averages = findings.averages
    tables = {
        "Which species persist.": pp.table(findings.verdicts),
        "The long-run average of each state.": pp.table(averages, "value"),
    }
    if "gradient" in averages and _living_states(averages):
        tables["The slopes of the long-run averages."] = pp.table(averages, "gradient")
    for result in findings.extinction:
        is_risk = "probability" in result
        caption = "The risk of extinction." if is_risk else "The time until extinction."
        tables[caption] = pp.table(result)

    latex = ["% The model needs the package amsmath.", findings.model.to_latex()]
    latex += [table.to_latex(caption) for caption, table in tables.items()]
    markdown = [f"**{caption}**\n\n{table.to_markdown()}" for caption, table in tables.items()]
    latex_name, markdown_name = _FOR_A_PAPER
    output.write(latex_name, "\n".join(latex).encode())
    output.write(markdown_name, "\n".join(markdown).encode())

    yield Heading("For a paper")
    yield Links("The main tables, ready to paste as LaTeX or as Markdown:", _FOR_A_PAPER)


def write(output: Output, findings: Findings, subject: str) -> None:
    """Add the report on `subject`, such as the name of a file, to the output."""
    with warnings_suppressed():  # The page gives each outcome and each error.
        densities = _stationary_densities(findings)
        blocks = [
            *_model_section(output, findings.model),
            *_verdict_section(output, findings),
            *_conditions_section(output, findings),
            *_averages_section(output, findings.averages),
            *_slopes_section(output, findings.averages),
            *_extinction_section(output, findings),
            *_paths_section(output, findings),
            *_densities_section(output, findings, densities),
            *_method_section(findings, densities),
            *_section_for_a_paper(output, findings),
        ]
    output.write("report.html", render(f"Analysis of {subject}", blocks))
