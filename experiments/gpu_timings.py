"""Time jaxpp's three main uses, and its peers, for `make gpu-test`.

The work is Wu and Yuan's figure 4 from (1, 1, 1) to t1 = 100, in 800 steps. A path-step is one
step of one path at one point. The peer in Diffrax is that of `make benchmark`, which has no jumps.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from gpu_models import figure_4

import jaxpp as pp

T1 = 100.0
STEPS = 800
_REPEATS = 3


class Size(NamedTuple):
    """How much work is timed."""

    points: int
    paths: int
    steps: int = STEPS

    @property
    def sigmas(self) -> np.ndarray:
        """The values of σ1 at the points."""
        return np.linspace(0.5, 0.9, self.points, dtype=np.float32)

    @property
    def window(self) -> dict[str, Any]:
        dt = T1 / STEPS
        return {"u0": (1, 1, 1), "t1": self.steps * dt, "dt": dt, "paths": self.paths}


Call = Callable[[], Any]
Contestant = Callable[[Size], Call]


def _simulate(size: Size) -> Call:
    return lambda: pp.simulate(figure_4(), **size.window).time_average


def _sweep(size: Size) -> Call:
    return partial(pp.sweep, figure_4(), {"sigma1": size.sigmas}, **size.window, progress=False)


def _sensitivity(size: Size) -> Call:
    options = size.window | {"control_variates": False, "progress": False}
    return partial(pp.sensitivity, figure_4(), ["sigma1"], **options)


def _diffrax_means(size: Size) -> Callable[[np.ndarray], jax.Array]:
    """Return the function from the values of σ1 to the mean time averages."""
    from benchmarks.array_peers import diffrax_sweep

    return lambda sigmas: diffrax_sweep(
        sigmas, size.paths, size.steps, seed=0, in_logs=True, shared=True
    )


def _in_diffrax(size: Size) -> Call:
    return partial(_diffrax_means(size), size.sigmas)


def _slope_in_diffrax(size: Size) -> Call:
    return partial(jax.jvp, _diffrax_means(size), (size.sigmas,), (np.ones_like(size.sigmas),))


def _fused(size: Size) -> Call:
    from gpu_fused_kernel import fused_sweep

    model = figure_4()
    sigma = np.tile(model.sigma, (size.points, 1))
    sigma[:, 0] = size.sigmas
    return fused_sweep(sigma, np.array(model.gamma), size.paths, size.steps, T1 / STEPS)


class Use(NamedTuple):
    """One kind of work, with its size on each kind of device, and the ways to do it."""

    on_a_gpu: Size
    on_a_cpu: Size
    jaxpp: Contestant
    diffrax: Contestant | None = None
    fused: Contestant | None = None


USES = {
    "simulate": Use(Size(1, 2**18), Size(1, 2**13), _simulate, _in_diffrax, _fused),
    "sweep": Use(Size(256, 4096), Size(64, 512), _sweep, _in_diffrax, _fused),
    "sensitivity": Use(Size(1, 2**18), Size(1, 2**12), _sensitivity, _slope_in_diffrax),
    # This is the widest and shortest work that jaxpp keeps off a GPU, so the CPU should win.
    "a long, narrow run": Use(Size(1, 256, 10_000), Size(1, 256, 10_000), _simulate),
}


def seconds_of(call: Call) -> tuple[float, float]:
    """Return the seconds of the first call, which compiles, and the median of some later ones."""

    def once() -> float:
        began = time.perf_counter()
        jax.block_until_ready(call())
        return time.perf_counter() - began

    first = once()
    return first, float(np.median([once() for _ in range(_REPEATS)]))
