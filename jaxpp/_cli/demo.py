"""`jaxpp demo`: an ensemble, a noise sweep and the long-run slopes in the six noises."""

import time
from pathlib import Path

import numpy as np

import jaxpp as pp

from .._text import plus_minus
from .output import Output, OutputFiles, open_output

_FILES = OutputFiles("demo", always=["sweep.nc"], pictures=["ensemble", "sweep", "tornado"])
_DECISIVE_STANDARD_ERRORS = 3  # by which an invasion rate must differ from 0 to have a sign


def _show_ensemble(output: Output, preset: pp.Preset) -> None:
    model = preset.model
    solution = pp.simulate(model, preset.u0, 1000.0, 0.125, paths=512, burn_in=250.0, save_every=16)
    print(solution, flush=True)
    with output.figure("ensemble", (12, 6), "Wu–Yuan, figure 4's parameters") as figure:
        bounds = pp.persistence_bounds(model, tight=True)
        for (top, bottom), state in zip(figure.subplots(2, 3).T, model.states, strict=True):
            pp.plot.paths(solution, state, ax=top)
            pp.plot.running_average(solution, state, ax=bottom, bounds=bounds)


def _show_sweep(output: Output, preset: pp.Preset) -> None:
    sweep = pp.sweep(
        preset.model,
        {"sigma1": np.linspace(0, 1.2, 32), "gamma1": np.linspace(-0.5, 1, 32)},
        u0=preset.u0,
        t1=500.0,
        dt=0.25,
        burn_in=125.0,
        paths=128,
        invasion="predator",
        control_variates=False,
    )
    output.dataset("sweep.nc", sweep)

    predator = sweep.sel(invader="predator")
    margin = _DECISIVE_STANDARD_ERRORS * predator["invasion_rate_se"]
    invades = int((predator["invasion_rate"] > margin).sum())
    cannot_invade = int((predator["invasion_rate"] < -margin).sum())
    print(
        "\nSweep of 32 x 32 points in sigma1 and gamma1, 128 paths each, t1=500: the predator "
        f"invades at\n{invades} points and cannot at {cannot_invade}; the rest are undecided. "
        f"{int(sweep['failed_paths'].sum())} paths failed.",
        flush=True,
    )
    with output.figure("sweep", (14, 4), "The prey's noise decides who persists") as figure:
        left, middle, right = figure.subplots(1, 3)
        pp.plot.sweep_map(sweep, state="x", ax=left)
        pp.plot.sweep_map(sweep, state="z", ax=middle)
        pp.plot.sweep_map(sweep, "invasion_rate", ax=right)


def _show_slopes(output: Output, preset: pp.Preset) -> None:
    slopes = pp.bound_sensitivity(preset.model, kappa=0.4, simulated=True)
    mature = slopes.sel(state="z")
    average = plus_minus(mature["simulated_value"], mature["simulated_value_error"])
    print(f"\nThe mature predator's long-run average is {average}. Its slopes, with 95% errors:")
    for name in mature["parameter"].values:
        row = mature.sel(parameter=name)
        print(f"  {name}  {plus_minus(row['simulated_gradient'], row['simulated_gradient_error'])}")

    title = "What moves the long-run averages, and what the bounds see of it"
    with output.figure("tornado", (12, 4.6), title) as figure:
        for ax, state in zip(figure.subplots(1, 2), ("x", "z"), strict=True):
            pp.plot.bound_slopes(slopes, state, ax=ax)


def demo(folder: Path, *, overwrite: bool, picture_format: str) -> None:
    start = time.perf_counter()
    with open_output(folder, _FILES, overwrite, picture_format) as output:
        preset = pp.preset("wu-yuan/fig4")
        print(f"Wu and Yuan's figure 4, on {pp.device_summary()}\n", flush=True)
        _show_ensemble(output, preset)
        _show_sweep(output, preset)
        _show_slopes(output, preset)
        output.publish()
    print(f"\n{output.summary()} ({time.perf_counter() - start:.0f} s)")
