"""The functional responses that `WuYuan` can have in the place of its Holling type II.

A functional response φ is the number of prey that one mature predator eats in a unit of time, when
the prey's density is x and the mature predator's is z. We keep φ / x, the risk that one predator
poses to one prey, since that stays finite as the prey becomes rare.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._checks import choice
from ..._tracing.calling import Params

RESPONSE_PARAMETERS = ("m", "w")
"""The parameters that only some responses have. All of them have the attack rate b."""


class Response(NamedTuple):
    """A functional response."""

    risk: Callable[[Array, Array, Params], Array]  # φ / x, from x, z and the parameters
    parameters: tuple[str, ...]  # those of RESPONSE_PARAMETERS that it reads
    latex: str  # φ z, which is the prey that all the mature predators eat


def _ratio_dependent(x: Array, z: Array, p: Params) -> Array:
    denominator = z + p.m * x
    # Where it is 0 there is no predator, so that any finite risk gives no predation.
    return p.b / jnp.where(denominator > 0, denominator, 1.0)


RESPONSES = {
    "holling1": Response(lambda x, z, p: p.b, (), r"b\,x\,z"),
    "holling2": Response(lambda x, z, p: p.b / (1 + p.m * x), ("m",), r"\frac{b\,x\,z}{1 + m\,x}"),
    "holling3": Response(
        lambda x, z, p: p.b * x / (1 + p.m * x**2), ("m",), r"\frac{b\,x^2\,z}{1 + m\,x^2}"
    ),
    "holling4": Response(
        lambda x, z, p: p.b / (1 + p.m * x + p.w * x**2),
        ("m", "w"),
        r"\frac{b\,x\,z}{1 + m\,x + w\,x^2}",
    ),
    "beddington-deangelis": Response(
        lambda x, z, p: p.b / (1 + p.m * x + p.w * z),
        ("m", "w"),
        r"\frac{b\,x\,z}{1 + m\,x + w\,z}",
    ),
    "crowley-martin": Response(
        lambda x, z, p: p.b / ((1 + p.m * x) * (1 + p.w * z)),
        ("m", "w"),
        r"\frac{b\,x\,z}{(1 + m\,x)(1 + w\,z)}",
    ),
    "ratio-dependent": Response(_ratio_dependent, ("m",), r"\frac{b\,x\,z}{z + m\,x}"),
}


def checked_parameters(
    response: str, arguments: Mapping[str, ArrayLike | None]
) -> dict[str, ArrayLike]:
    """Return the values of m and w that a response needs. Any other has to be None."""
    needed = RESPONSES[choice("response", response, RESPONSES)].parameters
    for name, value in arguments.items():
        if name in needed and value is None:
            raise ValueError(f"The response {response!r} needs the parameter {name}.")
        if name not in needed and value is not None:
            raise ValueError(f"The response {response!r} has no parameter {name}. Leave it out.")
    return {name: value for name, value in arguments.items() if value is not None}
