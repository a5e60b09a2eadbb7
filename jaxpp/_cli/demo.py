"""`jaxpp demo`: the three main uses of jaxpp on one published model, with the output explained.

The uses are to simulate, to sweep a grid of noises, and to take sensitivities.
"""

import time
from pathlib import Path

import numpy as np

import jaxpp as pp

from .._tables.layout import TOTAL_ERROR
from .._text import plus_minus, table
from .output import Output, OutputFiles, open_output
from .printout import print_paragraph

_FILES = OutputFiles("demo", always=["sweep.nc"], pictures=["ensemble", "sweep", "tornado"])
_DECISIVE_STANDARD_ERRORS = 3  # by which an invasion rate must differ from 0 to have a sign
_EXAMPLE_CHANGE = 0.01  # of a parameter, in the sentence that explains a slope

_STAGES = {"x": "prey", "y": "immature predators", "z": "mature predators"}
_NOISES = {
    "sigma1": "noise intensity of the prey",
    "sigma2": "noise intensity of immature predators",
    "sigma3": "noise intensity of mature predators",
    "gamma1": "jump size of the prey",
    "gamma2": "jump size of immature predators",
    "gamma3": "jump size of mature predators",
}


def demo(folder: Path, *, overwrite: bool, picture_format: str) -> None:
    """Run the three studies, and write their pictures to `folder`."""
    start = time.perf_counter()
    with open_output(folder, _FILES, overwrite, picture_format) as output:
        preset = pp.preset("wu-yuan/fig4")
        _introduce(preset.model)
        _show_ensemble(output, preset)
        _show_sweep(output, preset)
        _show_slopes(output, preset.model)
        output.publish()
    print(output.summary())
    print(f"The demo took {time.perf_counter() - start:.0f} s on {pp.device_summary()}.")
    print("To study a model of your own, see jaxpp analyze --help.")


def _introduce(model: pp.Model) -> None:
    print_paragraph(
        "This demo studies Wu and Yuan's model of a prey and a predator with two stages, at the "
        "parameters of their figure 4. x is the density of prey, y that of immature predators, and "
        "z that of mature predators. The environment shakes each of them in two ways: all the "
        "time, by Brownian noise of intensity sigma; and at random moments, which come at the rate "
        "jump_rate, by a jump that multiplies the density by 1 + gamma."
    )
    print(repr(model), end="\n\n", flush=True)


def _show_ensemble(output: Output, preset: pp.Preset) -> None:
    model = preset.model
    paths = 512
    t1 = 1000.0
    burn_in = 250.0
    print("1. What do the populations do?\n")
    print_paragraph(
        f"We simulate {paths} possible histories, or paths, up to t = {t1:g}. We then average each "
        f"density over the paths and over time, leaving out the time before t = {burn_in:g}."
    )
    solution = pp.simulate(
        model, preset.u0, t1, dt=0.125, paths=paths, burn_in=burn_in, save_every=16
    )

    means = solution.to_xarray()
    rows = [("", "", "average ± standard error")]
    for state, stage in _STAGES.items():
        mean = means["mean_time_average"].sel(state=state)
        se = means["mean_time_average_se"].sel(state=state)
        rows.append((state, stage, plus_minus(mean, se)))
    print(table(rows), end="\n\n")

    with output.figure("ensemble", (12, 6), "Wu–Yuan, figure 4's parameters") as figure:
        bounds = pp.persistence_bounds(model, tight=True)
        top_row, bottom_row = figure.subplots(2, 3)
        for state, top, bottom in zip(model.states, top_row, bottom_row, strict=True):
            pp.plot.paths(solution, state, ax=top)
            pp.plot.running_average(solution, state, ax=bottom, bounds=bounds)
    print_paragraph(
        f"{output.picture_name('ensemble')} shows the paths in its upper row. The lower row shows "
        "their averages over time, beside the bounds that theory puts on them."
    )


def _show_sweep(output: Output, preset: pp.Preset) -> None:
    count = 32
    paths = 64
    print("2. How much noise in the prey can the predator stand?\n")
    print_paragraph(
        f"We try {count} x {count} pairs of the prey's noise intensity sigma1 and jump size "
        f"gamma1, with {paths} paths for each pair. At each we measure the predator's invasion "
        "rate, which is its growth rate while it is rare. Where that is positive, the predator "
        "recovers from low numbers. Where it is negative, the predator dies out once it is rare."
    )
    sweep = pp.sweep(
        preset.model,
        {"sigma1": np.linspace(0, 1.2, count), "gamma1": np.linspace(-0.5, 1, count)},
        u0=preset.u0,
        t1=500.0,
        # At twice this step, the points with the largest jumps would be run again with a shorter
        # one. They would then have other random numbers than their neighbours, and show as a seam.
        dt=0.125,
        burn_in=125.0,
        paths=paths,
        invasion="predator",
        control_variates=False,
    )
    output.dataset("sweep.nc", sweep)

    rate = sweep["invasion_rate"].sel(invader="predator")
    margin = _DECISIVE_STANDARD_ERRORS * sweep["invasion_rate_se"].sel(invader="predator")
    positive = int((rate > margin).sum())
    negative = int((rate < -margin).sum())
    rows = [
        ("the predator recovers", f"at {positive} pairs"),
        ("the predator dies out", f"at {negative} pairs"),
        ("too close to call", f"at {rate.size - positive - negative} pairs"),
    ]
    if failed_paths := int(sweep["failed_paths"].sum()):
        rows.append(("left out, since their simulation failed", f"{failed_paths} paths"))
    print(table(rows), end="\n\n")

    with output.figure("sweep", (14, 4), "The prey's noise decides who persists") as figure:
        left, middle, right = figure.subplots(1, 3)
        pp.plot.sweep_map(sweep, state="x", ax=left)
        pp.plot.sweep_map(sweep, state="z", ax=middle)
        pp.plot.sweep_map(sweep, "invasion_rate", ax=right)
    print_paragraph(
        f"{output.picture_name('sweep')} maps the average densities of prey and of mature "
        "predators, and the predator's invasion rate. sweep.nc holds their numbers, and opens with "
        "jaxpp.load, xarray or R."
    )


def _show_slopes(output: Output, model: pp.Model) -> None:
    print("3. Which noise matters most to the predator?\n", flush=True)
    slopes = pp.bound_sensitivity(model, kappa=0.4, simulated=True)

    mature = slopes.sel(state="z")
    average = plus_minus(mature["simulated_value"], mature["simulated_value_error"])
    print_paragraph(
        f"In the long run, the average density of mature predators is {average}. (The average in "
        "step 1 covers a limited time, and so still depends on where the paths started.) Its slope "
        "in a parameter is how much it changes for each unit of change in that parameter."
    )
    rows = [("parameter", "slope", "")]
    for parameter, meaning in _NOISES.items():
        entry = mature.sel(parameter=parameter)
        slope = plus_minus(entry["simulated_gradient"], entry["simulated_gradient_error"])
        rows.append((parameter, slope, meaning))
    print(table(rows), end="\n\n")

    steepest = abs(mature["simulated_gradient"]).idxmax().item()
    change = _EXAMPLE_CHANGE * mature["simulated_gradient"].sel(parameter=steepest).item()
    print_paragraph(
        f"So {steepest} matters most: raising it by {_EXAMPLE_CHANGE:g} changes that average by "
        f"about {change:+.2g}. Here each ± is {TOTAL_ERROR}."
    )

    title = "The slopes of the long-run averages, beside those of the theoretical bounds"
    with output.figure("tornado", (12, 4.6), title) as figure:
        left, right = figure.subplots(1, 2)
        pp.plot.bound_slopes(slopes, "x", ax=left)
        pp.plot.bound_slopes(slopes, "z", ax=right)
    print_paragraph(
        f"{output.picture_name('tornado')} shows these slopes and the prey's. Beside them are the "
        "slopes of the theoretical bounds, which do not depend on the predator's own noise."
    )
