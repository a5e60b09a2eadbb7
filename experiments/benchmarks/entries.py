"""The contestants. Each builds a call without arguments and says how many path-steps it does."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

Entry = tuple[Callable[[], Any], int]
T1, STEPS = 100.0, 800
SIGMAS = np.linspace(0.5, 0.9, 64, dtype=np.float32)


def _figure_4() -> Any:
    import jaxpp as pp

    return pp.preset("wu-yuan/fig4").model


def _retyped() -> Any:
    """Figure 4 as a user would write it."""
    import jaxpp as pp

    def growth(u: Any, p: Any) -> list[Any]:
        return [p.r - p.a * u[0] - p.b * u[2] / (1 + p.m * u[0]), -(p.D + p.d1), -p.d2]

    def inflow(u: Any, p: Any) -> list[Any]:
        return [0, p.k * p.b * u[0] * u[2] / (1 + p.m * u[0]), p.D * u[1]]

    model = _figure_4()
    params = {name: model.parameters[name] for name in ("r", "a", "b", "m", "k", "D", "d1", "d2")}
    noise = {"sigma": model.sigma, "gamma": model.gamma, "jump_rate": 1.0}
    return pp.Model(growth, inflow, species=model.species, params=params, **noise)


def sweep(
    paths: int = 1024, points: int = 64, steps: int = STEPS, t1: float = T1,
    axis: str = "sigma1", own: bool = False, **options: Any,
) -> Entry:  # fmt: skip
    import jaxpp as pp

    model = _retyped() if own else _figure_4()
    grid = {axis: np.linspace(0.5, 0.9, points) * (2 if axis == "jump_rate" else 1)}
    run = {"u0": (1, 1, 1), "t1": t1, "dt": t1 / steps, "paths": paths, "progress": False}
    return (
        lambda: pp.sweep(model, grid, **run, **options).time_average.values,
        paths * points * steps,
    )


def one_point(paths: int = 8192, **options: Any) -> Entry:
    import jaxpp as pp

    call = partial(pp.simulate, _figure_4(), (1, 1, 1), T1, T1 / STEPS, paths=paths, **options)
    return lambda: np.asarray(call().time_average).mean(axis=0)[None], paths * STEPS


def six_sensitivities(paths: int = 8192) -> Entry:
    import jaxpp as pp

    call = partial(pp.sensitivity, _figure_4(), t1=T1, dt=T1 / STEPS, paths=paths, progress=False)
    return lambda: call().value.values[None], paths * STEPS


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


def entries(scale: int) -> dict[str, Callable[[], Entry]]:
    """`scale` multiplies the paths of JAX's contestants, so that an accelerator is filled."""

    def diffrax(paths: int, batches: int, **options: bool) -> Callable[[], Entry]:
        return partial(array_peer, "diffrax_sweep", paths * scale, batches, **options)

    return {
        "jaxpp sweep": partial(sweep, 2048 * scale),
        "Numba Euler": partial(numba_peer, "euler", 64),
        "jaxpp one point": partial(one_point, 8192 * scale),
        "jaxpp one point, inversion": partial(one_point, 8192 * scale, sampler="inversion"),
        "jaxpp six sensitivities": partial(six_sensitivities, 8192 * scale),
        "jaxpp sweep, inversion": partial(sweep, 2048 * scale, sampler="inversion"),
        "jaxpp sweep over jump_rate": partial(sweep, 2048 * scale, axis="jump_rate"),
        "jaxpp sweep, own model": partial(sweep, 2048 * scale, own=True),
        "Numba split, shared noise": partial(numba_peer, "split_shared", 2048),
        "Numba Euler, shared noise": partial(numba_peer, "euler_shared", 2048),
        "NumPy Euler": partial(array_peer, "numpy_euler", 64),
        "plain JAX scan": partial(array_peer, "plain_scan", 64 * scale),
        "Diffrax Euler, vector noise": diffrax(64, 2, in_logs=False, shared=False, tuned=False),
        "Diffrax Euler": diffrax(512, 2, in_logs=False, shared=False),
        "Diffrax Euler, shared noise": diffrax(512, 4, in_logs=False, shared=True),
        "Diffrax Heun in logs, shared noise": diffrax(128, 4, in_logs=True, shared=True),
    }


def tenfold(scale: int) -> dict[str, Callable[[], Entry]]:
    paths = 512 * scale
    return {
        "base": partial(sweep, paths),
        "10 x paths": partial(sweep, 10 * paths),
        "10 x points": partial(sweep, paths, points=640),
        "10 x steps": partial(sweep, paths, steps=10 * STEPS, t1=10 * T1),
    }
