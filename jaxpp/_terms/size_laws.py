"""Laws of the jump sizes: the Lévy measure is the jump rate times one of these.

A law that a user builds only names parameter values. The model stores them with its other
parameters, and the law's static methods read them back, so they can be swept and differentiated.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_data_frame, per_state, real_array
from .._parameters import ANY, NONNEGATIVE, POSITIVE, DerivativeKind, Range, Rule
from .._random.keys import fine_uniform

Values = Mapping[str, Any]
Entry = tuple[str, Range, DerivativeKind]
_SIZE = Range("> -1, so that a jump leaves a positive density", -1, reaches_low=False)


class JumpSizes:
    """One fixed size per state; the base of the random laws."""

    _kind: ClassVar[str] = "fixed"
    _ranges: ClassVar[Mapping[str, Range]] = {"gamma{}": _SIZE}  # {} stands for a state's number

    def _values(self, states: tuple[str, ...]) -> dict[str, Any]:
        named = {}
        for part in fields(self):  # type: ignore[arg-type]
            value = getattr(self, part.name)
            if part.metadata.get("shared"):
                named[f"gamma_{part.name}"] = real_array(part.name, value)
                continue
            for i, entry in enumerate(per_state(part.name, value, states, scalar=True), 1):
                named[f"gamma{i}_{part.name}"] = entry
        return named

    @staticmethod
    def _kinds(p: Values) -> int:
        return 0

    @classmethod
    def _table(cls, states: int, kinds: int) -> list[Entry]:
        named = {
            k.format(i + 1): limits for k, limits in cls._ranges.items() for i in range(states)
        }
        return [(name, limits, DerivativeKind.NOISE) for name, limits in named.items()]

    @staticmethod
    def _rules(p: Values, states: int) -> Iterator[Rule]:
        return iter(())

    @staticmethod
    def _nodes(p: Values, i: int) -> tuple[Array, Array]:
        """Sizes and weights, on the last axis, of a quadrature rule for state i (from 1)."""
        return jnp.asarray(p[f"gamma{i}"])[..., None], jnp.ones(1)

    @staticmethod
    def _draw(key: Array, shape: tuple[int, ...], p: Values) -> Array:
        return jnp.zeros(shape)

    @staticmethod
    def _size(mark: Array, p: Values, i: int) -> Array:
        """gamma_i(mark)."""
        return p[f"gamma{i}"]

    @classmethod
    def _log_factor(cls, mark: Array, p: Values, i: int) -> Array:
        return jnp.log1p(cls._size(mark, p, i))

    @classmethod
    def _mean(cls, p: Values, i: int) -> Array:
        sizes, weights = cls._nodes(p, i)
        return jnp.sum(sizes * weights, axis=-1)


@dataclass(frozen=True)
class LogNormal(JumpSizes):
    """Jump sizes with ln(1 + γ_i) = mu_i + sd_i Z, for one standard normal mark Z per jump.

    Args:
        mu, sd: numbers or (states,), named `gamma1_mu`, `gamma1_sd` and so on.

    >>> import jaxpp as pp
    >>> float(pp.preset("wu-yuan/fig4").model.replace(gamma=pp.LogNormal(-0.1, 0.2)).gamma2_sd)
    0.2
    """

    mu: Any
    sd: Any
    _kind: ClassVar[str] = "lognormal"
    _ranges: ClassVar = {"gamma{}_mu": ANY, "gamma{}_sd": NONNEGATIVE}

    @staticmethod
    def _nodes(p: Values, i: int) -> tuple[Array, Array]:
        z, weights = np.polynomial.hermite_e.hermegauss(40)
        mu, sd = (jnp.asarray(p[f"gamma{i}_{name}"])[..., None] for name in ("mu", "sd"))
        # The far-left nodes, of no weight, must not round to a size of -1.
        sizes = jnp.maximum(jnp.expm1(mu + sd * z), -1 + jnp.finfo(mu.dtype).epsneg)
        return sizes, jnp.asarray(weights / weights.sum())

    @staticmethod
    def _draw(key: Array, shape: tuple[int, ...], p: Values) -> Array:
        return jax.random.normal(key, shape)

    @staticmethod
    def _size(mark: Array, p: Values, i: int) -> Array:
        return jnp.expm1(LogNormal._log_factor(mark, p, i))

    @classmethod
    def _log_factor(cls, mark: Array, p: Values, i: int) -> Array:
        return p[f"gamma{i}_mu"] + p[f"gamma{i}_sd"] * mark

    @classmethod
    def _mean(cls, p: Values, i: int) -> Array:
        return jnp.expm1(p[f"gamma{i}_mu"] + p[f"gamma{i}_sd"] ** 2 / 2)


_NODES = np.linspace(-6, 6, 769)


def _beta_rule(p: Values, t: np.ndarray) -> tuple[Array, Array]:
    """Logits and weights of a tanh-sinh rule, which absorbs the singularities at 0 and 1."""
    a, b = (jnp.asarray(p.get(name, 1.0))[..., None] for name in ("gamma_a", "gamma_b"))
    logit = jnp.log(a / b) + jnp.sqrt(1 / a + 1 / b) * np.sinh(t)
    log_density = a * jax.nn.log_sigmoid(logit) + b * jax.nn.log_sigmoid(-logit)
    return logit, jax.nn.softmax(log_density + np.log(np.cosh(t)))


class _Interval(JumpSizes):
    """Sizes low + (high - low) U for a Beta-distributed mark U."""

    _ranges: ClassVar = {"gamma{}_low": _SIZE, "gamma{}_high": _SIZE}

    @staticmethod
    def _rules(p: Values, states: int) -> Iterator[Rule]:
        for low, high in ((f"gamma{i + 1}_low", f"gamma{i + 1}_high") for i in range(states)):
            yield Rule(high, p[high] >= p[low], f">= {low}")

    @staticmethod
    def _nodes(p: Values, i: int) -> tuple[Array, Array]:
        logit, weights = _beta_rule(p, _NODES)
        low, high = (jnp.asarray(p[f"gamma{i}_{end}"])[..., None] for end in ("low", "high"))
        return low + (high - low) * jax.nn.sigmoid(logit), weights

    @staticmethod
    def _draw(key: Array, shape: tuple[int, ...], p: Values) -> Array:
        uniform = jax.random.uniform(key, shape)
        if "gamma_a" not in p:
            return uniform
        # Inverting a table is far faster than jax.random.beta's rejection loop, and moves each
        # mark smoothly with a and b. It adds about 2e-5 to the relative variance.
        weights = _beta_rule(p, (_NODES[1:] + _NODES[:-1]) / 2)[1]
        levels = jnp.concatenate([jnp.zeros(1), jnp.cumsum(weights)])
        return jax.nn.sigmoid(jnp.interp(uniform * levels[-1], levels, _beta_rule(p, _NODES)[0]))

    @staticmethod
    def _size(mark: Array, p: Values, i: int) -> Array:
        low, high = p[f"gamma{i}_low"], p[f"gamma{i}_high"]
        return low + (high - low) * mark

    @classmethod
    def _mean(cls, p: Values, i: int) -> Array:
        a, b = p.get("gamma_a", 1.0), p.get("gamma_b", 1.0)
        return (b * p[f"gamma{i}_low"] + a * p[f"gamma{i}_high"]) / (a + b)


@dataclass(frozen=True)
class Uniform(_Interval):
    """Jump sizes γ_i = low_i + (high_i − low_i) U, for one uniform mark U per jump.

    Args:
        low, high: numbers or (states,), named `gamma1_low`, `gamma1_high` and so on.

    >>> import jaxpp as pp
    >>> float(pp.preset("wu-yuan/fig4").model.replace(gamma=pp.Uniform(-0.5, 0.1)).gamma1_low)
    -0.5
    """

    low: Any
    high: Any
    _kind: ClassVar[str] = "uniform"


@dataclass(frozen=True)
class Beta(_Interval):
    """Jump sizes γ_i = low_i + (high_i − low_i) U, for one mark U ~ Beta(a, b) per jump.

    Args:
        a, b: numbers, named `gamma_a` and `gamma_b`.
        low, high: numbers or (states,), named `gamma1_low`, `gamma1_high` and so on.

    >>> import jaxpp as pp
    >>> float(pp.preset("wu-yuan/fig4").model.replace(gamma=pp.Beta(2, 5, -0.5, 0)).gamma_b)
    5.0
    """

    a: Any = field(metadata={"shared": True})
    b: Any = field(metadata={"shared": True})
    low: Any = field()
    high: Any = field()
    _kind: ClassVar[str] = "beta"
    _ranges: ClassVar = _Interval._ranges | {"gamma_a": POSITIVE, "gamma_b": POSITIVE}


def _weights(p: Values) -> list[Any]:
    names = (f"gamma_weight{j}" for j in itertools.count(1))
    return [p[name] for name in itertools.takewhile(p.__contains__, names)]


def _last_axis(entries: list[Any]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*entries), axis=-1)


@dataclass(frozen=True)
class Discrete(JumpSizes):
    """A jump is of kind j with probability weights[j] / sum(weights), and has sizes[j].

    Args:
        sizes: (kinds,) or (kinds, states), named `gamma1_size1`, `gamma1_size2` and so on.
        weights: (kinds,), named `gamma_weight1` and so on.

    >>> import jaxpp as pp
    >>> sizes = pp.Discrete([-0.5, 1], weights=[1, 3])
    >>> float(pp.preset("wu-yuan/fig4").model.replace(gamma=sizes).gamma1_size2)
    1.0
    """

    sizes: Any
    weights: Any
    _kind: ClassVar[str] = "discrete"

    def _values(self, states: tuple[str, ...]) -> dict[str, Any]:
        listed = all(hasattr(x, "__len__") for x in (self.sizes, self.weights))
        if not listed or not 0 < len(self.sizes) == len(self.weights):
            raise ValueError(
                "Discrete needs one of sizes and one of weights for each kind of jump, "
                f"but got sizes={self.sizes!r} and weights={self.weights!r}."
            )
        named, sizes = {}, self.sizes
        if is_data_frame(sizes):
            sizes = [row for _, row in sizes.iterrows()]
        for j, (size, weight) in enumerate(zip(sizes, self.weights, strict=True), 1):
            named[f"gamma_weight{j}"] = real_array("weights", weight)
            for i, entry in enumerate(per_state("sizes", size, states, scalar=True), 1):
                named[f"gamma{i}_size{j}"] = entry
        return named

    @staticmethod
    def _kinds(p: Values) -> int:
        return len(_weights(p))

    @classmethod
    def _table(cls, states: int, kinds: int) -> list[Entry]:
        sizes = [f"gamma{i + 1}_size{j + 1}" for i in range(states) for j in range(kinds)]
        weights = [
            (f"gamma_weight{j + 1}", NONNEGATIVE, DerivativeKind.WEIGHT) for j in range(kinds)
        ]
        return [*((name, _SIZE, DerivativeKind.NOISE) for name in sizes), *weights]

    @staticmethod
    def _rules(p: Values, states: int) -> Iterator[Rule]:
        yield Rule("The sum of the weights", sum(_weights(p)) > 0, "> 0")

    @staticmethod
    def _nodes(p: Values, i: int) -> tuple[Array, Array]:
        weights = _last_axis(_weights(p))
        sizes = _last_axis([p[f"gamma{i}_size{j + 1}"] for j in range(weights.shape[-1])])
        return sizes, weights / weights.sum(axis=-1, keepdims=True)

    @staticmethod
    def _draw(key: Array, shape: tuple[int, ...], p: Values) -> Array:
        edges = jnp.cumsum(Discrete._nodes(p, 1)[1])[:-1]
        return jnp.sum(fine_uniform(key, shape)[..., None] > edges, axis=-1)

    @staticmethod
    def _size(mark: Array, p: Values, i: int) -> Array:
        return Discrete._nodes(p, i)[0][mark]


LAWS: dict[str, type[JumpSizes]] = {
    law._kind: law for law in (JumpSizes, LogNormal, Uniform, Beta, Discrete)
}
