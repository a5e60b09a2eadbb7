"""Wu and Yuan's figure 4 in NumPy, plain JAX and Diffrax, each on one thread per core."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

T1 = 100.0
# The peers get the vector width that jaxpp asks for.
WIDE = {"xla_cpu_prefer_vector_width": 512}


def drift(x: Any, y: Any, z: Any) -> list[Any]:
    eaten = 0.1 * x * z / (1 + 0.5 * x)
    return [x * (0.6 - 0.15 * x) - eaten, 0.3 * eaten - 0.33 * y, 0.3 * y - 0.02 * z]


def over_cores(batch: Callable[[int], Any], batches: int) -> np.ndarray:
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return np.mean(list(pool.map(lambda i: np.asarray(batch(i)), range(batches))), axis=0)


def _over_grid(path: Callable[..., Any], sigmas: Any, paths: int, key: Any, shared: bool) -> Any:
    keys = jax.random.split(key, paths if shared else (len(sigmas), paths))
    point = jax.vmap(path, (None, 0))
    return jax.vmap(point, (0, None if shared else 0))(sigmas, keys).mean(axis=1)


def diffrax_path(sigma: Any, brownian: Any, steps: int, in_logs: bool) -> Any:
    """Time averages without jumps: by Euler, or in logs by Heun, which has weak order 2 there."""
    sigma = (sigma, 0.01, 0.01)

    def field(t: Any, state: Any, args: None) -> Any:
        u = [jnp.exp(x) for x in state[0]] if in_logs else list(state[0])
        rates = drift(*u)
        if in_logs:
            rates = [f / x - s**2 / 2 for f, x, s in zip(rates, u, sigma, strict=True)]
        return tuple(rates), tuple(u)

    class Noise(diffrax.AbstractTerm):
        """Diagonal, on a tuple of scalars: Diffrax's fastest layout under vmap."""

        def vf(self, t: Any, state: Any, args: None) -> Any:
            return tuple(s * (1 if in_logs else x) for s, x in zip(sigma, state[0], strict=True))

        def contr(self, t0: Any, t1: Any, **options: Any) -> Any:
            return brownian.evaluate(t0, t1)

        def prod(self, field: Any, dw: Any) -> Any:
            return tuple(f * dw[i] for i, f in enumerate(field)), (0 * dw[0],) * 3

    zeros = (jnp.zeros(()),) * 3
    solution = diffrax.diffeqsolve(
        diffrax.MultiTerm(diffrax.ODETerm(field), Noise()),
        diffrax.Heun() if in_logs else diffrax.Euler(),
        0.0, T1, T1 / steps, (zeros if in_logs else (jnp.ones(()),) * 3, zeros),
        adjoint=diffrax.ForwardMode(), max_steps=steps + 1,
    )  # fmt: skip
    return jnp.concatenate(solution.ys[1]) / T1


@partial(
    jax.jit,
    static_argnums=(1, 2),
    static_argnames=("in_logs", "shared", "tuned"),
    compiler_options=WIDE,
)
def diffrax_sweep(
    sigmas: Any, paths: int, steps: int, seed: int, in_logs: bool, shared: bool, tuned: bool = True
) -> Any:
    """Three scalar Brownian motions vectorise better than one of length 3.

    Philox is the faster generator, but XLA repeats it at every point that shares its noise.
    """
    shape = (jax.ShapeDtypeStruct((), np.float32),) * 3 if tuned else (3,)

    def path(sigma: Any, key: Any) -> Any:
        return diffrax_path(sigma, diffrax.UnsafeBrownianPath(shape, key), steps, in_logs)

    key = jax.random.key(seed, impl="threefry2x32" if shared else "philox4x32")
    return _over_grid(path, sigmas, paths, key, shared)


def diffrax_heun_bias(steps: int, paths: int) -> float:
    """The worst relative bias, from halving the step on one Brownian tree."""

    def path(key: Any) -> Any:
        tree = diffrax.VirtualBrownianTree(0.0, T1, T1 / steps / 4, (3,), key)
        return jnp.stack([diffrax_path(0.5, tree, n, True) for n in (steps, 2 * steps)])

    keys = jax.random.split(jax.random.key(0, impl="philox4x32"), paths)
    coarse, fine = jax.jit(jax.vmap(path))(keys).mean(axis=0)
    return float(abs(coarse / fine - 1).max() * 4 / 3)
