"""Let a user's function that calls a `jax.custom_vjp` be sent to a worker process.

In JAX 0.10.2 that class has a `__new__` which needs an argument, and does not tell pickle so. One
of its objects can therefore be pickled, but not unpickled. JAX 0.12.2 has no such fault.
"""

import copyreg

import jax


def _empty_custom_vjp() -> jax.custom_vjp:
    return object.__new__(jax.custom_vjp)


def _reduce_custom_vjp(function: jax.custom_vjp) -> tuple[object, ...]:
    """Tell pickle to make an empty object, and then to fill in its attributes.

    They must come afterwards, since the function's own rules usually refer back to it.
    """
    return _empty_custom_vjp, (), vars(function)


def make_custom_vjp_picklable() -> None:
    """Register the remedy with pickle, where cloudpickle and Dask find it too."""
    copyreg.pickle(jax.custom_vjp, _reduce_custom_vjp)  # type: ignore[arg-type]
