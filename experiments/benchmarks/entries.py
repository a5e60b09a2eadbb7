"""The contestants. Each builds a call without arguments and says how many path-steps it does."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

Entry = tuple[Callable[[], Any], int]
"""A call, which returns time averages shaped (points, states), and the path-steps that it takes."""

T1 = 100.0
STEPS = 800
SIGMAS = np.linspace(0.5, 0.9, 64, dtype=np.float32)


def _figure_4() -> Any:
    import jaxpp as pp

    return pp.preset("wu-yuan/fig4").model


def _typed() -> Any:
    import jaxpp as pp

    equations = """
        dx = [x(r − a x) − b x z/(1 + m x)] dt + σ₁ x dB₁ + γ₁ x dÑ
        dy = [k b x z/(1 + m x) − (D + d1) y] dt + σ₂ y dB₂ + γ₂ y dÑ
        dz = (D y − d2 z) dt + σ₃ z dB₃ + γ₃ z dÑ
    """
    return pp.Model.from_equations(equations, _figure_4().parameters, _figure_4().species)


_EDITS = {
    "a delay": [("D*y - d2", "D*y(t - 2) - d2")],
    "general noise": [("dB2", "dB2 - 0.01 sqrt(y) dW"), ("dB3", "dB3 + 0.01 sqrt(y) dW")],
    "general jumps": [("gamma3*z dÑ", "gamma3*y dÑ")],
    "an environmental variable": [("dx = (x*(r", "dw = -0.5 w dt + 0.1 dW; dx = (x*(w + r")],
}


def variant(name: str) -> Any:
    """Figure 4, with one more forcing or built in another way."""
    import jaxpp as pp

    model = _figure_4()
    weather = {"r": pp.OrnsteinUhlenbeck(0.5, 0.1)}
    if name in _EDITS:
        text = _typed().equations
        for old, new in _EDITS[name]:
            text = text.replace(old, new)
        return pp.Model.from_equations(text, model.parameters, model.species)
    return {
        "": model,
        "typed equations": _typed(),
        "options set and removed": model.replace(fluctuations=weather, demographic=0.01).replace(
            fluctuations=None, demographic=None
        ),
        "coloured noise": model.replace(fluctuations=weather),
        "white noise": model.replace(fluctuations={"a": pp.WhiteNoise(0.02)}),
        "demographic noise": model.replace(demographic=1e-4),
    }[name]


def sweep(
    paths: int = 1024,
    points: int = 64,
    steps: int = STEPS,
    t1: float = T1,
    model: str = "",
    **options: Any,
) -> Entry:
    import jaxpp as pp

    chosen = variant(model)
    grid = {"sigma1": np.linspace(0.5, 0.9, points)}
    run = {"u0": (1, 1, 1), "t1": t1, "dt": t1 / steps, "paths": paths, "progress": False}
    return (
        lambda: pp.sweep(chosen, grid, **run, **options).time_average.values,
        paths * points * steps,
    )


def one_point(paths: int = 8192, **options: Any) -> Entry:
    import jaxpp as pp

    call = partial(pp.simulate, _figure_4(), (1, 1, 1), T1, T1 / STEPS, paths=paths, **options)
    return lambda: np.asarray(call().time_average).mean(axis=0)[None], paths * STEPS


def reverse_gradient(paths: int = 1000, steps: int = 100_000) -> Entry:
    import jax

    import jaxpp as pp

    def mean(model: Any) -> Any:
        return pp.simulate(model, (1, 1, 1), steps / 64, 1 / 64, paths=paths).time_average.mean()

    call = jax.jit(pp.grad(mean)).lower(_figure_4()).compile()
    return lambda: np.full((1, 3), np.nan * call(_figure_4())["sigma1"]), paths * steps


def numba_peer(name: str, paths: int) -> Entry:
    import numba_peers

    call = partial(getattr(numba_peers, name), SIGMAS, paths, STEPS, np.float32(T1 / STEPS))
    return call, len(SIGMAS) * paths * STEPS


def array_peer(name: str, paths: int, batches: int = 2, **options: Any) -> Entry:
    import array_peers

    batch = partial(getattr(array_peers, name), SIGMAS, paths, STEPS, **options)
    return partial(array_peers.over_cores, batch, batches), len(SIGMAS) * paths * batches * STEPS


def fused_in_c(groups: int = 32) -> Entry:
    """On one core, with the noise of its groups of 64 paths drawn beforehand."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("fused_step.c")
        library = f"{folder}/step.so"
        flags = "-O3 -march=native -fschedule-insns -fsched-pressure -shared -fPIC".split()
        subprocess.run(["gcc", *flags, source, "-o", library, "-lm"], check=True)
        step = ctypes.CDLL(library).sweep
    random = np.random.default_rng(0)
    h = T1 / STEPS
    out = np.zeros((groups, 64, 5, 64), "f4")  # (groups, points, outputs, paths)
    # Each step of a path has three Brownian increments and a count of jumps.
    noise = random.normal(0, h**0.5, (groups, STEPS, 4, 64)).astype("f4")
    noise[:, :, 3] = random.poisson(h, (groups, STEPS, 64))

    def call() -> np.ndarray:
        for drawn, results in zip(noise, out, strict=True):
            step(64, SIGMAS.ctypes, STEPS, ctypes.c_float(h), drawn.ctypes, results.ctypes)
        return out.mean(axis=(0, 3))

    return call, 64 * 64 * groups * STEPS


# These should cost nothing, and get as many paths as the plain sweep.
_FREE_VARIANTS = ("typed equations", "options set and removed")
VARIANTS = (
    *_FREE_VARIANTS,
    "a delay",
    "coloured noise",
    "white noise",
    "demographic noise",
    "general noise",
    "general jumps",
    "an environmental variable",
)
_LONG = {"steps": 8000, "t1": 2000.0}  # a horizon at which invasion rates mean something
RATES = {
    "invasion rates": {"invasion": "predator"},
    "invasion rates, plain means": {"invasion": "predator", "control_variates": False},
}


def entries(scale: int) -> dict[str, Callable[[], Entry]]:
    """`scale` multiplies the paths of JAX's contestants, so that an accelerator is filled."""
    return {
        "sweep": partial(sweep, 2048 * scale),
        "fused in C": fused_in_c,
        "Numba Euler": partial(numba_peer, "euler", 64),
        "Diffrax Heun": partial(
            array_peer, "diffrax_sweep", 128 * scale, 4, in_logs=True, shared=True
        ),
        "one point": partial(one_point, 65536 * scale),
        "one point, few paths": partial(one_point, 8192 * scale),
        "one point, inversion": partial(one_point, 65536 * scale, sampler="inversion"),
        **{name: partial(sweep, 512 * scale, **_LONG, **x) for name, x in RATES.items()},
        **{
            name: partial(sweep, (2048 if name in _FREE_VARIANTS else 512) * scale, model=name)
            for name in VARIANTS
        },
    }


def tenfold(scale: int) -> dict[str, Callable[[], Entry]]:
    paths = 512 * scale
    return {
        "base": partial(sweep, paths),
        "10 x paths": partial(sweep, 10 * paths),
        "10 x points": partial(sweep, paths, points=640),
        "10 x steps": partial(sweep, paths, steps=10 * STEPS, t1=10 * T1),
    }
