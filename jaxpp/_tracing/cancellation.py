"""Keep the digits of differences such as `1 - exp(-x)` and `log(1 + x)`, however small x is.

Such a value is 0 wherever some inputs are, although its operands are not. It therefore equals its
change from there, and each operation's change follows from its operands' changes by an identity, or
by quadrature of its derivative, in which nothing cancels.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from . import host
from .interpreter import (
    SUMS,
    bind,
    dtype_of,
    evaluate,
    input_dependencies,
    is_float,
    read,
    variables,
)
from .scalars import flatten

_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
Group = frozenset[int]
# The change in a result y0 as its operands go from a0 and b0, by da and db, to a and b.
_EXACT: dict[str, Callable[..., Any]] = {
    "neg": lambda a0, da, db, b, y0: -da,
    "mul": lambda a0, da, db, b, y0: _sum(_scaled(da, b), _scaled(db, a0)),
    "div": lambda a0, da, db, b, y0: _sum(da, _scaled(db, -y0)) / b,
    "exp": lambda a0, da, db, b, y0: y0 * jnp.expm1(da),
    "log": lambda a0, da, db, b, y0: jnp.log1p(da / a0),
}


def _scaled(change: Any, factor: Any) -> Any:
    return None if change is None else change * factor


def _sum(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else a + b


def _probe(closed: ClosedJaxpr, groups: Sequence[Group], generic: Sequence[bool]) -> dict[Any, Any]:
    """Every scalar value at an ordinary point, and then with each group of inputs at 0."""
    random, inputs, env = np.random.default_rng(0), [], dict[Any, Any]()
    for i, aval in enumerate(closed.in_avals):
        kept = np.array([True, *(i not in group for group in groups)], float)
        value = random.uniform(0.3, 0.9, aval.shape) if generic[i] else np.ones(aval.shape)  # type: ignore[attr-defined]
        inputs.append(np.multiply.outer(kept, value))
    host.run(closed, inputs, env=env)
    return {v: np.broadcast_to(x, len(groups) + 1) for v, x in env.items() if not v.aval.shape}


def _vanishing(eqn: JaxprEqn, probe: dict[Any, Any]) -> dict[tuple[float, ...], int]:
    """The groups at which the result cancels: one for each distinct set of operands."""
    result = eqn.outvars[0]
    if eqn.primitive.name not in SUMS | {"log"} or result not in probe or not is_float(result):
        return {}
    operands = np.array(np.broadcast_arrays(probe[result], *read(probe, eqn.invars))[1:])
    size = abs(operands).min(axis=0)
    with np.errstate(all="ignore"):
        cancels = (abs(probe[result]) < 8 * np.finfo(dtype_of(result)).eps * size) & (size < np.inf)  # type: ignore[attr-defined]
    moved = (operands != operands[:, :1]).any(axis=0) | ~cancels[0]
    return {tuple(operands[:, k]): k - 1 for k in np.flatnonzero(cancels & moved)[::-1] if k}


def cancels(closed: ClosedJaxpr, terms: set[Any]) -> bool:
    """Whether `mended` would have work to do in a program on arrays, whose first is the state."""
    random, avals = np.random.default_rng(0), list[Any](closed.in_avals)
    n = avals[0].size
    u = random.uniform(0.3, 0.9, n) * np.r_[np.ones((1, n)), np.zeros((1, n)), 1 - np.eye(n)]
    for low, high, spared in ((0.3, 0.9, set()), (1, 1, terms)):
        env: dict[Any, Any] = {}
        host.run(
            closed, [u, *(random.uniform(low, high, (1, *x.shape)) for x in avals[1:])], env=env
        )
        for eqn in closed.jaxpr.eqns:
            result = eqn.outvars[0]
            if eqn.primitive.name in SUMS | {"log"} and is_float(result) and result not in spared:
                gone = np.moveaxis(abs(np.asarray(env[result])), 0, -1)
                first, *_ = read(env, eqn.invars)
                size = abs(
                    np.moveaxis(first, 0, -1) if isinstance(first, host.Rows) else first[..., None]
                )
                if np.any((gone < 1e-14 * size) & (gone[..., :1] > 1e-14 * size)):
                    return True
    return False


class _Changes:
    """Each value with a group of inputs at 0, and its change from there (None for no change)."""

    def __init__(self, closed: ClosedJaxpr, env: dict[Any, Any], eps: float) -> None:
        self.env, self.eps, self.dependencies = env, eps, input_dependencies(closed)
        self.makers = {v: eqn for eqn in closed.jaxpr.eqns for v in eqn.outvars}
        self.known: dict[tuple[Any, Group], tuple[Any, Any]] = {}

    def of(self, atom: Any, group: Group, zeros: set[Any]) -> tuple[Any, Any]:
        (value,) = read(self.env, [atom])
        if isinstance(atom, Literal) or not self.dependencies[atom] & group:
            return value, None
        if atom not in self.makers or atom in zeros:
            return jnp.zeros_like(value), value
        if (atom, group) not in self.known:
            eqn = self.makers[atom]
            found = self.across(eqn, [self.of(a, group, zeros) for a in eqn.invars])
            self.known.update(zip([(v, group) for v in eqn.outvars], found, strict=True))
        return self.known[atom, group]

    def across(self, eqn: JaxprEqn, pairs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        bases, actual = bind(eqn, [base for base, _ in pairs]), read(self.env, eqn.invars)
        if not is_float(eqn.outvars[0]):
            return [(base, None) for base in bases]
        if eqn.primitive.name in SUMS:
            changes = [jnp.zeros_like(base) if d is None else d for base, d in pairs]
            return [(bases[0], bind(eqn, changes)[0])]
        results = read(self.env, eqn.outvars)
        if eqn.primitive.name in _EXACT and any(change is not None for _, change in pairs):
            rule = _EXACT[eqn.primitive.name]
            return [(bases[0], rule(*pairs[0], pairs[-1][1], actual[-1], bases[0]))]
        plain: list[Any] = [
            x - base if is_float(v) else None
            for x, base, v in zip(results, bases, eqn.outvars, strict=True)
        ]
        moved = [i for i, (_, change) in enumerate(pairs) if change is not None]
        if not moved or len(bases) > 1 or eqn.primitive.name == "pure_callback":
            return list(zip(bases, plain, strict=True))

        def slope(share: float, along: list[Any]) -> Any:
            def operation(*xs: Any) -> Any:
                given = dict(zip(moved, xs, strict=True))
                return bind(eqn, [given.get(i, x) for i, x in enumerate(actual)])[0]

            point = [pairs[i][0] + share * pairs[i][1] for i in moved]
            return jax.jvp(operation, point, along)[1]

        change = sum(slope(share, [pairs[i][1] for i in moved]) for share in _GAUSS) / 2
        # The quadrature serves wherever the plain difference cannot tell it from the truth.
        rounding = abs(bases[0]) + abs(slope(0.5, [jnp.asarray(actual[i]) for i in moved]))
        rounding = jnp.where(bases[0] == 0, rounding, jnp.minimum(rounding, 1e4 * abs(bases[0])))
        close = abs(change - plain[0]) <= 8 * self.eps * rounding
        return [(bases[0], jnp.where(close, change, plain[0]))]


def mended(
    closed: ClosedJaxpr, groups: Sequence[Group], states: int, terms: set[Any], eps: float
) -> ClosedJaxpr:
    """The same function, for a precision of `eps`. Its first inputs are the `states`.

    Cancellations are sought at ordinary parameters and, except in `terms`, at parameters of 1.
    """
    count = len(closed.in_avals)
    probes = [
        _probe(closed, groups, [any_ or i < states for i in range(count)]) for any_ in (True, False)
    ]
    found = {}
    for eqn in (eqn for eqn in closed.jaxpr.eqns if eqn.outvars):
        places = _vanishing(eqn, probes[0])
        places = places or ({} if eqn.outvars[0] in terms else _vanishing(eqn, probes[1]))
        if places:
            found[id(eqn)] = sorted(places.values())
    if not found:
        return closed
    # A value that vanishes at both probes is its own change, whatever power it is.
    zeros = {
        k: {
            v for v in probes[0] if is_float(v) and all(p[v][k + 1] == 0 != p[v][0] for p in probes)
        }
        for k in {k for places in found.values() for k in places}
    }

    def function(*inputs: Any) -> list[Any]:
        env: dict[Any, Any] = {}
        changes = _Changes(closed, env, eps)

        def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
            results = bind(eqn, operands)
            if id(eqn) not in found:
                return results
            env[eqn.outvars[0]], best = results[0], results[0]
            least = sum(map(abs, operands))
            for k in found[id(eqn)]:
                pairs = [changes.of(atom, groups[k], zeros[k]) for atom in eqn.invars]
                ((base, change),) = changes.across(eqn, pairs)
                spread = sum(abs(d) for _, d in pairs if d is not None)
                better = (abs(base) <= 4 * eps * abs(pairs[0][0])) & (spread < least)
                best, least = jnp.where(better, change, best), jnp.where(better, spread, least)
            return [best]

        return evaluate(closed, inputs, rule, env)

    with jax.enable_x64(host.is_double(variables(closed.jaxpr.invars))):
        return flatten(jax.make_jaxpr(function)(*closed.in_avals))
