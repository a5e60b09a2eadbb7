"""`jaxpp demo`: an ensemble, a noise sweep and the long-run slopes in the six noises."""

import time
from pathlib import Path

import numpy as np

import jaxpp as pp

from .._text import plus_minus
from .output import Output


def demo(folder: Path, overwrite: bool, pictures: str) -> None:
    output = Output(
        folder, ("ensemble.png", "sweep.png", "sweep.nc", "tornado.png"), overwrite, pictures
    )
    began, preset = time.perf_counter(), pp.preset("wu-yuan/fig4")
    model, u0 = preset.model, preset.u0
    print(f"Wu and Yuan's figure 4, on {pp.device_summary()}\n", flush=True)

    solution = pp.simulate(model, u0, 1000.0, 0.125, paths=512, burn_in=250.0, save_every=16)
    print(solution, flush=True)
    with output.figure("ensemble.png", (12, 6), "Wu–Yuan, figure 4's parameters") as figure:
        bounds = pp.persistence_bounds(model, tight=True)
        for (top, bottom), state in zip(figure.subplots(2, 3).T, model.states, strict=True):
            pp.plot.paths(solution, state, ax=top)
            pp.plot.running_average(solution, state, ax=bottom, bounds=bounds)

    grid = {"sigma1": np.linspace(0, 1.2, 32), "gamma1": np.linspace(-0.5, 1, 32)}
    swept = pp.sweep(
        model, grid, u0=u0, t1=500.0, dt=0.25, burn_in=125.0, paths=128, invasion="predator",
        control_variates=False,
    )  # fmt: skip
    output.dataset("sweep.nc", swept)
    rate, se = (
        swept[name].sel(invader="predator") for name in ("invasion_rate", "invasion_rate_se")
    )
    print(
        f"\nSweep of 32 x 32 points in sigma1 and gamma1, 128 paths each, t1=500: the predator "
        f"invades at\n{int((rate > 3 * se).sum())} points and cannot at "
        f"{int((rate < -3 * se).sum())}; the rest are undecided. "
        f"{int(swept['failed_paths'].sum())} paths failed.",
        flush=True,
    )
    with output.figure("sweep.png", (14, 4), "The prey's noise decides who persists") as figure:
        left, middle, right = figure.subplots(1, 3)
        pp.plot.sweep_map(swept, state="x", ax=left)
        pp.plot.sweep_map(swept, state="z", ax=middle)
        pp.plot.sweep_map(swept, "invasion_rate", ax=right)

    both = pp.bound_sensitivity(model, kappa=0.4, simulated=True)
    mature = both.sel(state="z")
    average = plus_minus(mature["simulated_value"].item(), mature["simulated_value_error"].item())
    print(f"\nThe mature predator's long-run average is {average}. Its slopes, with 95% errors:")
    columns = ("parameter", "simulated_gradient", "simulated_gradient_error")
    for name, slope, error in zip(*(mature[x].values for x in columns), strict=True):
        print(f"  {name}  {plus_minus(slope, error)}")
    title = "What moves the long-run averages, and what the bounds see of it"
    with output.figure("tornado.png", (12, 4.6), title) as figure:
        for ax, state in zip(figure.subplots(1, 2), "xz", strict=True):
            pp.plot.bound_slopes(both, state, ax=ax)
    print(f"\n{output.report()} ({time.perf_counter() - began:.0f} s)")
