"""What a parameter may be: an error for concrete values, a flag for traced ones."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import is_traced
from .form import Form, regime_name
from .marks import Rule

_SINGULAR = 1e-6


def lowest_eigenvalue(form: Form, values: Mapping[str, Any]) -> Any:
    """Of the correlation matrix."""
    n = len(form.states)
    entries = [
        values.get(f"rho{min(i, j) + 1}_{max(i, j) + 1}", 1.0) for i in range(n) for j in range(n)
    ]
    xp: Any = jnp if is_traced(entries) else np
    flat = xp.nan_to_num(xp.stack(xp.broadcast_arrays(*entries), axis=-1))
    matrix = flat.reshape(*flat.shape[:-1], n, n)
    return xp.linalg.eigvalsh(lax.stop_gradient(matrix) if xp is jnp else matrix)[..., 0]


def _in_one_regime(form: Form, p: Mapping[str, Any]) -> Iterator[Rule]:
    for name in form.ecological_names if form.nonnegative else ():
        yield name, p[name] >= 0, ">= 0"
    for i in range(1, len(form.states) + 1):
        yield f"sigma{i}", p[f"sigma{i}"] >= 0, ">= 0"
        yield from form.law._rules(p, i)
    if form.jumps:
        yield "jump_rate", p["jump_rate"] >= 0, ">= 0"


def _rules(form: Form, values: Mapping[str, Any]) -> Iterator[Rule]:
    for name, value in values.items():
        yield name, abs(value) <= float(jnp.finfo(jnp.result_type(float)).max), "finite"
    for regime, changed in enumerate(form.regimes or [()]):
        for name, allowed, wanted in _in_one_regime(form, form.in_regime(values, regime)):
            yield regime_name(name, regime) if name in changed else name, allowed, wanted
    for name, value in values.items():
        if name in form.ecological_names:
            continue
        if name.startswith("impulse") and name.endswith("period"):
            yield name, value > 0, "> 0"
        elif name.startswith("impulse") and "_harvest" in name:
            yield name, (value >= 0) & (value < 1), "a fraction, >= 0 and < 1"
        elif name.startswith(("impulse", "switch")):
            yield name, value >= 0, ">= 0"
    if form.correlated and "rho1_2" in values:
        allowed = lowest_eigenvalue(form, values) >= -_SINGULAR
        yield "correlation", allowed, "positive semi-definite, with entries from -1 to 1"


def check(form: Form, values: Mapping[str, Any]) -> None:
    """Raise for the first concrete value that breaks a rule."""
    try:
        np.broadcast_shapes(*(np.shape(value) for value in values.values()))
    except ValueError:
        shapes = {name: np.shape(value) for name, value in values.items() if np.ndim(value)}
        raise ValueError(
            f"Arrays of parameters must broadcast together, but got {shapes}."
        ) from None
    for name, allowed, wanted in _rules(form, values):
        if is_traced(allowed) or np.all(allowed):
            continue
        found = ""
        if name in values:
            value, allowed = np.broadcast_arrays(values[name], allowed)
            found = f", but got {value[~allowed].flat[0]:g}"
        raise ValueError(f"{name} must be {wanted}{found}.")


def valid(form: Form, values: Mapping[str, Any]) -> Array:
    result = jnp.asarray(True)
    for _, allowed, _ in _rules(form, values):
        result &= allowed
    return result


def correlation_is_singular(form: Form, values: Mapping[str, Any]) -> bool:
    return form.correlated and bool(np.any(lowest_eigenvalue(form, values) < 100 * _SINGULAR))
