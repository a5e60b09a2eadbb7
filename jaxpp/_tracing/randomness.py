"""Notice when a user's function draws random numbers of its own.

The function runs only once, when it is traced. So `np.random.normal()` inside it would become a
constant, and the model would silently have no noise. There are three signs of this mistake: the
program holds one of JAX's random operations, a generator's state changes during the trace, or a
second trace differs from the first.
"""

import contextlib
import inspect
import pickle
import random
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr

from .interpreter import all_equations

_GENERATOR_TYPES = (np.random.Generator, np.random.RandomState, random.Random)


def randomness_error(what: str) -> ValueError:
    return ValueError(
        f"{what} draws random numbers, but it is called only once, so they would never change. Let "
        "jaxpp draw them: use sigma= (with noise=) for Brownian noise, gamma= and jump_rate= for "
        "jumps, or regimes=. If you want fixed random values, draw them outside the function."
    )


def uses_jax_random(program: ClosedJaxpr) -> bool:
    names = (eqn.primitive.name for eqn in all_equations(program))
    return any(name.startswith(("random", "threefry")) for name in names)


def _objects_in_reach(function: Any) -> Iterator[object]:
    """Yield the variables that a function names, and the attributes of a callable object."""
    with contextlib.suppress(TypeError, ValueError):  # It may not be a plain Python function.
        names = inspect.getclosurevars(function)
        yield from names.nonlocals.values()
        yield from names.globals.values()
        if "random" in names.unbound:  # This is how the attribute in `np.random` appears.
            yield np.random
    yield from getattr(function, "__dict__", {}).values()


def _generator_behind(candidate: object) -> object:
    """Return the generator of a random module or of a bound method, or else the object itself."""
    # The functions of these two modules are methods of one global generator.
    if candidate is random:
        candidate = random.random
    elif candidate is np.random:
        candidate = np.random.rand
    return getattr(candidate, "__self__", None) if inspect.isroutine(candidate) else candidate


def generator_states(functions: Sequence[object]) -> list[bytes]:
    """Take a snapshot of each random generator that these functions can be seen to reach.

    A global generator counts only if it is named, since other threads may draw from it too.
    """
    states = []
    for function in functions:
        for generator in map(_generator_behind, _objects_in_reach(function)):
            has_state = not isinstance(generator, random.SystemRandom)
            if isinstance(generator, _GENERATOR_TYPES) and has_state:
                states.append(pickle.dumps(generator))
    return states
