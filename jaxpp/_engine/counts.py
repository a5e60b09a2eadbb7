"""Poisson counts per step."""

from collections.abc import Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._models.marks import fine_uniform
from .scalarise import bind, read

LARGEST_MEAN = {"poisson": 1000.0, "inversion": 1.0}
"""The most jumps, on average, in one step for which each sampler has the right law in float32."""
# Under this mean the 23 random bits of the uniforms in jax.random.poisson start to show.
_TINY = 2.0**-10


def _invert(uniform: Array, mean: Array, most: int) -> Array:
    """The number of k with uniform < P(N > k). Tails are summed from their small end."""
    masses = [jnp.exp(-mean)]
    for k in range(1, most + 3):
        masses.append(masses[-1] * (mean / k))
    tail, count = masses[most + 2] + masses[most + 1], jnp.zeros_like(uniform)
    for k in range(most, 0, -1):
        tail = tail + masses[k]
        count = count + (uniform < tail)
    return count


def _replay(closed: Any, operands: Sequence[Any]) -> list[Any]:
    """Evaluate the jaxpr of `jax.random.poisson` on any kind of key, with `mean < 10` as true."""
    jaxpr = closed.jaxpr
    env = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *operands], strict=True))
    for eqn in jaxpr.eqns:
        name, operands = eqn.primitive.name, read(env, eqn.invars)
        if name == "jit":
            results = _replay(eqn.params["jaxpr"], operands)
        elif name == "random_poisson" and (body := _primitive_body(*operands)) is not None:
            results = _replay(body, operands)
        elif name == "while":
            results = _replay_loop(eqn.params, operands)
        elif name == "lt" and getattr(eqn.invars[1], "val", None) == 10:
            results = [jnp.ones(eqn.outvars[0].aval.shape, bool)]
        else:
            results = bind(eqn, operands)
        env.update(zip(eqn.outvars, results, strict=True))
    return read(env, jaxpr.outvars)


def _primitive_body(key: Array, mean: Array) -> Any:
    """Newer JAX wraps the samplers in a primitive. None, if its body is not where 0.12 has it."""
    try:
        body = import_module("jax._src.random.core")._poisson_impl_local
        return jax.make_jaxpr(partial(body, dtype=np.dtype("int32")))(key, mean)
    except (ImportError, AttributeError, TypeError):
        return None


def _replay_loop(loop: Mapping[str, Any], operands: Sequence[Any]) -> list[Any]:
    first, second = loop["cond_nconsts"], loop["cond_nconsts"] + loop["body_nconsts"]
    return lax.while_loop(
        lambda carry: _replay(loop["cond_jaxpr"], [*operands[:first], *carry])[0],
        lambda carry: _replay(loop["body_jaxpr"], [*operands[first:second], *carry]),
        list(operands[second:]),
    )


def _poisson(key: Array, mean: Array, size: int) -> Array:
    """`jax.random.poisson`, on an unrolled key and without the work that it throws away.

    That function runs two samplers and keeps Knuth's wherever the mean is under 10. The other
    takes three quarters of the time. Knuth's is exact for any mean, so the comparison is answered
    with a constant, and the compiler drops the unused sampler.
    """

    def draw(key: Array, mean: Array) -> Array:
        return jax.random.poisson(key, mean, (size,), jnp.int32)

    stock = jax.random.wrap_key_data(jax.random.key_data(key), impl="threefry2x32")
    return _replay(jax.make_jaxpr(draw)(stock, mean), [key, mean])[0]


def _count_arrivals(key: Array, mean: Array, largest: Array, size: int) -> Array:
    """The draws of jax.random.poisson for means under 10, with waiting times that all means share.

    Under vmap over the mean, jax.random.poisson draws the same waiting times again for each one.
    """

    def arrive(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, log_product, count = carry
        key, draw = jax.random.split(key)
        log_product += jnp.log(jax.random.uniform(draw, (size,), jnp.float32))
        return key, log_product, count + (log_product > -mean.astype(jnp.float32))

    start = (key, jnp.zeros(size, jnp.float32), jnp.zeros(size, jnp.int16))
    return lax.while_loop(lambda c: jnp.any(c[1] > -largest), arrive, start)[2]


@jax.custom_batching.custom_vmap
def largest_in_batch(x: Array) -> Array:
    """The maximum of x, taken also over every enclosing vmap, so that it is never batched."""
    return jnp.max(x)


@largest_in_batch.def_vmap
def _largest_in_batch(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return largest_in_batch(x), False


def draw_counts(key: Array, mean: Array, size: int, sampler: str, rate_varies: bool) -> Array:
    """`size` counts, as floats. `mean` is a scalar or has `size` entries."""
    mean = lax.stop_gradient(mean)
    if sampler == "inversion":
        return _invert(fine_uniform(key, (size,)), mean, 12)
    if rate_varies:
        counts = _count_arrivals(key, mean, largest_in_batch(mean), size).astype(float)
    else:
        counts = _poisson(key, mean, size).astype(float)
    tiny = (mean > 0) & (mean < _TINY)

    def mend_tiny(counts: Array) -> Array:
        coarse, fine = fine_uniform(key, (2, size))
        return jnp.where(tiny, _invert(coarse + (fine - 0.5) * 2.0**-32, mean, 3), counts)

    return lax.cond(largest_in_batch(tiny), mend_tiny, lambda counts: counts, counts)
