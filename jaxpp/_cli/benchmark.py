"""`jaxpp benchmark`: check three exact answers and time a sweep, on the user's own device."""

import platform
import time
from typing import NamedTuple

import jax
import numpy as np

import jaxpp as pp

from .._execution import machine
from .._execution.moments import mean_and_se
from .._text import plus_minus, table

# A sound device misses an exact answer by more than this about once in 16,000 tries.
_ALLOWED_STANDARD_ERRORS = 4

# The timed sweep, as (points, paths). An accelerator needs a larger one to be kept busy.
_SWEEP_ON_A_CPU = (64, 512)
_SWEEP_ON_AN_ACCELERATOR = (256, 1024)
_SWEEP_STEPS = 2048
_SWEEP_DT = 0.125
_TIMED_SWEEPS = 3


class _Check(NamedTuple):
    """A simulated number, with its standard error, beside the exact one."""

    quantity: str
    value: float
    se: float
    exact: float

    @property
    def passes(self) -> bool:
        return abs(self.value - self.exact) <= _ALLOWED_STANDARD_ERRORS * self.se


def _logistic_checks() -> list[_Check]:
    """Simulate the logistic model dx = x (1 - x) dt + σ x dB + γ x dÑ, with jumps at the rate λ.

    By Itô's formula for log x, its invasion rate is 1 - σ²/2 - λ (γ - log(1 + γ)), and so is the
    long-run mean of x. The mean of x² is the same, since the drift x - x² has the mean 0.
    """
    sigma = 0.5
    gamma = -0.4
    jump_rate = 0.5
    exact = 1 - sigma**2 / 2 - jump_rate * (gamma - np.log1p(gamma))
    model = pp.Model(
        lambda u, p: 1 - u,
        species={"prey": ["x"]},
        sigma=[sigma],
        gamma=[gamma],
        jump_rate=jump_rate,
    )

    solution = pp.simulate(model, u0=[1], t1=200.0, dt=1 / 16, paths=2048, burn_in=20.0)
    checks = []
    averages = {"mean of x": solution.time_average, "mean of x^2": solution.second_moment}
    for quantity, by_path in averages.items():
        mean, se = mean_and_se(by_path[:, 0])
        checks.append(_Check(quantity, float(mean), float(se), exact))

    # This also tries the second way of drawing random numbers.
    rate = pp.invasion_rate(model, "prey", t1=200.0, dt=1 / 16, sampler="inversion")
    checks.append(_Check("invasion rate", float(rate.value), float(rate.se), exact))
    return checks


def _print_checks(checks: list[_Check]) -> None:
    rows = [("quantity", "simulated ± standard error", "exact", "")]
    for check in checks:
        simulated = plus_minus(check.value, check.se)
        judgement = "ok" if check.passes else "WRONG"
        rows.append((check.quantity, simulated, f"{check.exact:.5g}", judgement))
    print("\nA logistic population with noise and jumps, whose answers are known exactly:")
    print(table(rows), end="\n\n", flush=True)


def _time_sweep() -> None:
    is_accelerator = machine.is_accelerator(machine.default_device())
    points, paths = _SWEEP_ON_AN_ACCELERATOR if is_accelerator else _SWEEP_ON_A_CPU
    preset = pp.preset("wu-yuan/fig4")
    grid = {"sigma1": np.linspace(0, 1, points)}
    t1 = _SWEEP_STEPS * _SWEEP_DT

    def seconds_of_sweep() -> float:
        start = time.perf_counter()
        pp.sweep(preset.model, grid, u0=preset.u0, t1=t1, dt=_SWEEP_DT, paths=paths, progress=False)
        return time.perf_counter() - start

    with_compiling = seconds_of_sweep()
    once_compiled = np.median([seconds_of_sweep() for _ in range(_TIMED_SWEEPS)])
    path_steps_per_second = points * paths * _SWEEP_STEPS / once_compiled
    print(
        f"A sweep of {points} points x {paths} paths x {_SWEEP_STEPS:,} steps takes "
        f"{once_compiled:.3g} s (the median of {_TIMED_SWEEPS}).\n"
        f"That is {path_steps_per_second / 1e6:,.0f} million path-steps/s, where a path-step is "
        "one time step of one path.\n"
        f"The first call, which also compiles the program, needed {with_compiling:.3g} s."
    )


def benchmark() -> bool:
    """Print the checks and the timing, and return whether every check passed."""
    print(f"jaxpp {pp.__version__}, JAX {jax.__version__}, Python {platform.python_version()}")
    print(f"{platform.system()} {platform.machine()}, {pp.device_summary()}", flush=True)
    checks = _logistic_checks()
    _print_checks(checks)
    _time_sweep()
    return all(check.passes for check in checks)
