"""Turn the error that a user's function raised during tracing into advice on how to mend it.

JAX's errors speak of tracers and abstract values. Most come from a few habits that work in NumPy or
SciPy but not in JAX, and we recognise each by the error's type or by its text.
"""

import jax

ARGUMENT_ORDER = (
    "Its arguments must come in the order (u, p) or (u, p, t): the state first and the time last, "
    "unlike SciPy's (t, u, p) and (u, t, p)."
)
_NAMED_PARAMETERS = (
    "p holds the parameters by name, so it cannot be unpacked or indexed by a number. Write p.r or "
    "p['r']."
)
_TABLE_LOOKUP = (
    "u and t are JAX arrays, which cannot index a list or a NumPy array. To look a value up, write "
    "jnp.asarray(table)[t.astype(int)] or jnp.interp(t, times, table)."
)
_PURE_FUNCTION = (
    "It must be a pure JAX function: use jax.numpy in place of numpy and math, jnp.where in place "
    "of if, and jnp.minimum and jnp.maximum in place of min and max."
)
_NO_ASSIGNMENT = (
    "Arrays cannot be filled in place. Return a list, such as [p.r - u[0], u[0] - p.d], or write "
    "jnp.zeros(n).at[i].set(value)."
)
_NO_PANDAS = "JAX cannot read pandas objects. Write table.to_numpy() or table.index.to_numpy()."

_SIGNS_OF_ASSIGNMENT = ("setting an array element", "immutable", "item assignment")
_SIGNS_OF_WRONG_ORDER = (
    "Tracer has no attribute",
    "0-d array",
    "Too many indices",
    "string indexing",
)


class NumberedParameterError(TypeError):
    """The parameters `p` were unpacked, or indexed by a number."""


def advice_for(error: Exception) -> str | None:
    """Say how to mend the function, or return None if the error is not one that we recognise."""
    text = str(error)
    if text.startswith("Unknown parameter"):
        return f"{text} If it is a new parameter, add it to params."
    if text.startswith("Unknown delay"):
        return f"{text} If it is a new delay, add it to delays."
    if "pandas" in text:
        return _NO_PANDAS
    if isinstance(error, NumberedParameterError) or "'Params'" in text:
        # The function may also have taken p for the state or for the time.
        return f"{_NAMED_PARAMETERS} {ARGUMENT_ORDER}"
    if any(sign in text for sign in _SIGNS_OF_ASSIGNMENT):
        return _NO_ASSIGNMENT
    if isinstance(error, jax.errors.TracerIntegerConversionError) or "integer" in text.lower():
        return _TABLE_LOOKUP
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return f"{_PURE_FUNCTION} {_TABLE_LOOKUP}"
    if isinstance(error, jax.errors.ConcretizationTypeError):
        return f"{_PURE_FUNCTION} {_TABLE_LOOKUP}" if "`int`" in text else _PURE_FUNCTION
    if "unhashable" in text:  # The state or the time was used as a key of a dict.
        return _TABLE_LOOKUP
    if any(sign in text for sign in _SIGNS_OF_WRONG_ORDER):
        return f"{text.rstrip('.')}. {ARGUMENT_ORDER}"
    return None
