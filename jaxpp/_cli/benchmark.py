"""`jaxpp benchmark`: exact answers and the speed of a sweep, on the user's own device."""

import platform
import time
from collections.abc import Iterator

import jax
import numpy as np

import jaxpp as pp

from .._execution import machine
from .._execution.moments import mean_and_se
from .._text import plus_minus, table


def _answers() -> Iterator[tuple[str, float, float, float]]:
    """Of the logistic model with jumps: what, the value, its error, and the exact value."""
    model = pp.Model(
        lambda u, p: 1 - u, species={"prey": ["x"]}, sigma=[0.5], gamma=[-0.4], jump_rate=0.5
    )
    exact = 1 - 0.125 - 0.5 * (-0.4 - np.log(0.6))
    solution = pp.simulate(model, [1], 200.0, 1 / 16, paths=2048, burn_in=20.0)
    for what, samples in (("<x>", solution.time_average), ("<x^2>", solution.second_moment)):
        mean, se = map(float, mean_and_se(samples[:, 0]))
        yield what, mean, se, exact
    rate = pp.invasion_rate(model, "prey", 200.0, 1 / 16, sampler="inversion")
    yield "invasion rate", float(rate.value), float(rate.se), exact


def benchmark() -> bool:
    """Whether every answer is right, to four standard errors."""
    versions = f"jaxpp {pp.__version__}, JAX {jax.__version__}, Python {platform.python_version()}"
    print(
        f"{versions}\n{platform.system()} {platform.machine()}, {pp.device_summary()}", flush=True
    )
    checks = [(*row, abs(row[1] - row[3]) <= 4 * row[2]) for row in _answers()]
    rows = [
        (what, plus_minus(x, se), f"exact {exact:.5g}", "ok" if ok else "WRONG")
        for what, x, se, exact, ok in checks
    ]
    print(table(rows), flush=True)
    points, paths = (256, 1024) if machine.is_accelerator(machine.default_device()) else (64, 512)
    model, grid = pp.preset("wu-yuan/fig4").model, {"sigma1": np.linspace(0, 1, points)}
    marks = [time.perf_counter()]
    for _ in range(4):
        pp.sweep(model, grid, u0=(1, 1, 1), t1=256.0, dt=0.125, paths=paths, progress=False)
        marks.append(time.perf_counter())
    first, seconds = marks[1] - marks[0], float(np.median(np.diff(marks[1:])))
    print(
        f"Sweep of {points} points x {paths} paths x 2,048 steps: {seconds:.3g} s (median of 3), "
        f"or {points * paths * 2048 / seconds / 1e6:,.0f} million path-steps/s.\n"
        f"The first call, with compiling, took {first:.3g} s."
    )
    return all(check[-1] for check in checks)
