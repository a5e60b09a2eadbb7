"""Laws of random jump sizes. The Lévy measure of a jump is its rate times one of these laws.

At each jump one *mark* is drawn, such as a standard normal, and each state's relative size γ_i is a
function of that mark. So all states that a jump hits rise and fall together.

An object that a user builds only carries numbers. The model keeps those among its parameters, under
names such as `gamma1_mu`, so that they can be swept and differentiated. The law's static methods
then read them back from the parameters `p`. Those methods are for jaxpp's own use, and begin with _
only to stay out of the users' sight. In them, i is a state's number, counted from 1.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from .._checks import is_data_frame, per_state, real_array
from .._parameters import ANY, NONNEGATIVE, POSITIVE, DerivativeKind, Range, Rule
from .._random.keys import fine_uniform
from .._random.normals import draw_normals
from .forcing import Values

RELATIVE_SIZE = Range("> -1, so that a jump leaves a positive density", -1, reaches_low=False)

# The metadata of a law's argument that is one number for all the states.
_SHARED = {"shared": True}
# The nodes of the Gauss–Hermite rule for a lognormal size. They reach 11 standard deviations.
_HERMITE_NODES = 40
# The evenly spaced points t of the tanh-sinh rule for a beta mark. At t = ±6 the logit of the mark
# is 200 of its standard deviations from its centre. They are many because draws interpolate them.
_TANH_SINH_POINTS = np.linspace(-6, 6, 769)
# Kinds of jump are sorted by rarity only in classes of this width in ln(probability). The small
# change that a slope makes in a weight then seldom changes their order, which would add noise.
_LOG_WIDTH_OF_A_RARITY = 5.0
# Under this size, 1 + γ would lose most of γ's digits, and three terms of the series of its
# logarithm are exact in float32.
_SMALL_SIZE = 2.0**-7


class LawParameter(NamedTuple):
    """One of a law's numbers, as the model's table needs it."""

    name: str
    limits: Range
    derivative: DerivativeKind


class JumpSizes:
    """The base of the laws. By itself it stands for one fixed size for each state, `gamma1` etc."""

    _kind: ClassVar[str] = "fixed"
    """The law's name in stored results and in experiment files."""
    _ranges: ClassVar[Mapping[str, Range]] = {"gamma{}": RELATIVE_SIZE}
    """The range of each of its parameters, in whose name {} stands for a state's number."""

    def _values(self, states: tuple[str, ...]) -> dict[str, Any]:
        """Check the user's numbers, and return them under their names in the model."""
        values = {}
        for argument in fields(self):  # type: ignore[arg-type]
            value = getattr(self, argument.name)
            if argument.metadata.get("shared"):
                values[f"gamma_{argument.name}"] = real_array(argument.name, value)
                continue
            for i, entry in enumerate(per_state(argument.name, value, states, scalar=True), 1):
                values[f"gamma{i}_{argument.name}"] = entry
        return values

    @staticmethod
    def _kinds(p: Values) -> int:
        """The number of kinds of jump in a `Discrete`; 0 for any other law."""
        return 0

    @classmethod
    def _parameters(cls, state_count: int, kinds: int) -> list[LawParameter]:
        # A name without {} is shared by the states, and the dict keeps it once.
        ranges = {}
        for pattern, limits in cls._ranges.items():
            for i in range(1, state_count + 1):
                ranges[pattern.format(i)] = limits
        return [LawParameter(name, limits, DerivativeKind.NOISE) for name, limits in ranges.items()]

    @staticmethod
    def _rules(p: Values, state_count: int) -> Iterator[Rule]:
        """List the conditions that join several of its parameters."""
        return iter(())

    @staticmethod
    def _nodes(p: Values, i: int) -> tuple[Array, Array]:
        """A quadrature rule for γ_i: its values and their weights, on the last axis."""
        return jnp.asarray(p[f"gamma{i}"])[..., None], jnp.ones(1)

    @staticmethod
    def _draw(key: Array, shape: tuple[int, ...], p: Values) -> Array:
        """Draw marks."""
        return jnp.zeros(shape)

    @staticmethod
    def _at_tail(tail: Array, p: Values) -> Array:
        """The marks with the probability |tail| beyond them: below if tail < 0, and else above.

        A tail that is uniform on (−1/2, 1/2) gives the marks their law. Unlike a quantile near 1,
        it keeps its digits at both ends of the law.
        """
        return jnp.zeros_like(tail)

    @staticmethod
    def _size(mark: Array, p: Values, i: int) -> Array:
        """γ_i at this mark."""
        return p[f"gamma{i}"]

    @classmethod
    def _log_factor(cls, mark: Array, p: Values, i: int) -> Array:
        """ln(1 + γ_i) at this mark."""
        return jnp.log1p(cls._size(mark, p, i))

    @classmethod
    def _mean(cls, p: Values, i: int) -> Array:
        """The mean of γ_i."""
        sizes, weights = cls._nodes(p, i)
        return jnp.sum(sizes * weights, axis=-1)


@dataclass(frozen=True)
class LogNormal(JumpSizes):
    """Random jump sizes: each jump multiplies a density by a lognormal factor.

    With `gamma=`, the density u_i is multiplied by 1 + γ_i = exp(mu_i + sd_i Z). Each jump draws
    one standard normal Z, which serves all states. In `marks=`, the mark is exp(mu + sd Z) − 1.

    Args:
        mu: The mean of the logarithm of the factor. It is negative for catastrophes.
        sd: The standard deviation of that logarithm, >= 0.

    Each is a number, or one for each state. They are named `gamma1_mu`, `gamma1_sd` and so on.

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
        z, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
        mu = jnp.asarray(p[f"gamma{i}_mu"])[..., None]
        sd = jnp.asarray(p[f"gamma{i}_sd"])[..., None]
        # The nodes on the far left have no weight, but must not round to a size of −1.
        sizes = jnp.maximum(jnp.expm1(mu + sd * z), -1 + jnp.finfo(mu.dtype).epsneg)
        return sizes, jnp.asarray(weights / weights.sum())

    @staticmethod
    def _draw(key: Array, shape: tuple[int, ...], p: Values) -> Array:
        return draw_normals(key, shape)

    @staticmethod
    def _at_tail(tail: Array, p: Values) -> Array:
        return -jnp.sign(tail) * ndtri(abs(tail))

    @staticmethod
    def _size(mark: Array, p: Values, i: int) -> Array:
        return jnp.expm1(LogNormal._log_factor(mark, p, i))

    @classmethod
    def _log_factor(cls, mark: Array, p: Values, i: int) -> Array:
        return p[f"gamma{i}_mu"] + p[f"gamma{i}_sd"] * mark

    @classmethod
    def _mean(cls, p: Values, i: int) -> Array:
        return jnp.expm1(p[f"gamma{i}_mu"] + p[f"gamma{i}_sd"] ** 2 / 2)


def _beta_shapes(p: Values) -> tuple[Any, Any]:
    """The shapes a and b of a beta mark. A uniform one has no such parameters, and both are 1."""
    return p.get("gamma_a", 1.0), p.get("gamma_b", 1.0)


def _beta_rule(p: Values, t: np.ndarray) -> tuple[Array, Array]:
    """A tanh-sinh rule for Beta(a, b), whose density may be singular at 0 and 1.

    The mark's logit is ln(a / b) + √(1 / a + 1 / b) sinh t, which centres and scales the rule.

    Returns:
        The logits at the points t, and their weights.
    """
    a, b = (jnp.asarray(shape)[..., None] for shape in _beta_shapes(p))
    logit = jnp.log(a / b) + jnp.sqrt(1 / a + 1 / b) * np.sinh(t)
    log_density = a * jax.nn.log_sigmoid(logit) + b * jax.nn.log_sigmoid(-logit)
    return logit, jax.nn.softmax(log_density + np.log(np.cosh(t)))


def _beta_logit_at(probability: Array, p: Values) -> Array:
    """The logit of a quantile of Beta(a, b), from a table of its distribution function."""
    midpoints = (_TANH_SINH_POINTS[1:] + _TANH_SINH_POINTS[:-1]) / 2
    _, cell_weights = _beta_rule(p, midpoints)
    cumulative = jnp.concatenate([jnp.zeros(1), jnp.cumsum(cell_weights)])
    logits, _ = _beta_rule(p, _TANH_SINH_POINTS)
    return jnp.interp(probability * cumulative[-1], cumulative, logits)


def _log_of_one_plus(size: Array) -> Array:
    """ln(1 + size), to the rounding of the density that it is to multiply.

    XLA's `log1p` is slow on a CPU (JAX 0.10.2), and it is needed for every mark that is drawn.
    Without it, `simulate` is 1.5 times as fast for three states with uniform sizes.
    """
    if jnp.result_type(size) != jnp.float32:
        return jnp.log1p(size)
    series = size * (1 - size * (1 / 2 - size / 3))
    return jnp.where(abs(size) < _SMALL_SIZE, series, jnp.log(1 + size))


class _OnInterval(JumpSizes):
    """Sizes low + (high − low) U, for a mark U with a beta law, which may be the uniform one."""

    _ranges: ClassVar = {"gamma{}_low": RELATIVE_SIZE, "gamma{}_high": RELATIVE_SIZE}

    @staticmethod
    def _rules(p: Values, state_count: int) -> Iterator[Rule]:
        for i in range(1, state_count + 1):
            low = f"gamma{i}_low"
            high = f"gamma{i}_high"
            yield Rule(high, p[high] >= p[low], f">= {low}")

    @staticmethod
    def _nodes(p: Values, i: int) -> tuple[Array, Array]:
        logits, weights = _beta_rule(p, _TANH_SINH_POINTS)
        low = jnp.asarray(p[f"gamma{i}_low"])[..., None]
        high = jnp.asarray(p[f"gamma{i}_high"])[..., None]
        return low + (high - low) * jax.nn.sigmoid(logits), weights

    @staticmethod
    def _draw(key: Array, shape: tuple[int, ...], p: Values) -> Array:
        uniform = jax.random.uniform(key, shape)
        if "gamma_a" not in p:
            return uniform
        # Inverting a table of the distribution function is far faster than the rejection loop of
        # jax.random.beta, and moves each mark smoothly with a and b. It adds about 2e-5 to the
        # relative variance.
        return jax.nn.sigmoid(_beta_logit_at(uniform, p))

    @staticmethod
    def _at_tail(tail: Array, p: Values) -> Array:
        if "gamma_a" not in p:
            return jnp.where(tail < 0, -tail, 1 - tail)
        # If U has the law Beta(a, b), then 1 − U has Beta(b, a), and the opposite logit.
        mirrored = {"gamma_a": p["gamma_b"], "gamma_b": p["gamma_a"]}
        logit = jnp.where(tail < 0, _beta_logit_at(-tail, p), -_beta_logit_at(tail, mirrored))
        return jax.nn.sigmoid(logit)

    @staticmethod
    def _size(mark: Array, p: Values, i: int) -> Array:
        low = p[f"gamma{i}_low"]
        high = p[f"gamma{i}_high"]
        return low + (high - low) * mark

    @classmethod
    def _log_factor(cls, mark: Array, p: Values, i: int) -> Array:
        return _log_of_one_plus(cls._size(mark, p, i))

    @classmethod
    def _mean(cls, p: Values, i: int) -> Array:
        a, b = _beta_shapes(p)
        return (b * p[f"gamma{i}_low"] + a * p[f"gamma{i}_high"]) / (a + b)


@dataclass(frozen=True)
class Uniform(_OnInterval):
    """Random jump sizes that are spread evenly between two limits.

    With `gamma=`, the density u_i is multiplied by 1 + γ_i, where γ_i = low_i + (high_i − low_i) U.
    One uniform U on (0, 1) is drawn for each jump, and serves all states. So `Uniform(-0.5, 0)`
    kills anything up to half of the population. In `marks=`, the mark is uniform on (low, high).
    In typed equations it is the law of the symbol as you wrote it, such as c in `- c x dN`.

    Args:
        low, high: The limits. Each is a number, or one for each state, and with `gamma=` must be
            > −1. The model names them `gamma1_low`, `gamma1_high` and so on.

    >>> import jaxpp as pp
    >>> float(pp.preset("wu-yuan/fig4").model.replace(gamma=pp.Uniform(-0.5, 0.1)).gamma1_low)
    -0.5
    """

    low: Any
    high: Any
    _kind: ClassVar[str] = "uniform"


@dataclass(frozen=True)
class Beta(_OnInterval):
    """Random jump sizes between two limits, with a beta distribution.

    This is `Uniform` with U ~ Beta(a, b), whose mean is a / (a + b). So `Beta(5, 1, -0.9, 0)` makes
    most catastrophes mild, and a few of them severe.

    Args:
        a, b: The shapes, each a number > 0. The model names them `gamma_a` and `gamma_b`.
        low, high: The limits, as in `Uniform`.

    >>> import jaxpp as pp
    >>> float(pp.preset("wu-yuan/fig4").model.replace(gamma=pp.Beta(2, 5, -0.5, 0)).gamma_b)
    5.0
    """

    a: Any = field(metadata=_SHARED)
    b: Any = field(metadata=_SHARED)
    low: Any = field()
    high: Any = field()
    _kind: ClassVar[str] = "beta"
    _ranges: ClassVar = _OnInterval._ranges | {"gamma_a": POSITIVE, "gamma_b": POSITIVE}


def _weights(p: Values) -> list[Any]:
    """The weights of a `Discrete`, in order; none for any other law."""
    names = (f"gamma_weight{j}" for j in itertools.count(1))
    return [p[name] for name in itertools.takewhile(lambda name: name in p, names)]


def chance_of_rarest_kind(p: Values) -> float:
    """The least chance that any possible kind of a `Discrete` has; 1 for any other law."""
    weights = np.array(_weights(p) or [1.0])
    return np.min(weights / weights.sum(axis=0), where=weights > 0, initial=1)


def _stacked_on_last_axis(entries: list[Any]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*entries), axis=-1)


@dataclass(frozen=True)
class Discrete(JumpSizes):
    """Jumps of a few kinds, such as mild and severe winters, each with a fixed size.

    A jump is of kind j with the probability weights[j] / sum(weights). With `gamma=`, it then
    multiplies the densities by 1 + sizes[j]. In `marks=`, the mark is sizes[j].

    Args:
        sizes: For each kind, a number, or one for each state. The model names them `gamma1_size1`,
            `gamma1_size2` and so on, by state and then by kind.
        weights: For each kind, its relative frequency, >= 0. They are named `gamma_weight1` and so
            on, and need not sum to 1.

    >>> import jaxpp as pp
    >>> sizes = pp.Discrete([-0.5, 1], weights=[1, 3])
    >>> float(pp.preset("wu-yuan/fig4").model.replace(gamma=sizes).gamma1_size2)
    1.0
    """

    sizes: Any
    weights: Any
    _kind: ClassVar[str] = "discrete"

    def _values(self, states: tuple[str, ...]) -> dict[str, Any]:
        are_lists = hasattr(self.sizes, "__len__") and hasattr(self.weights, "__len__")
        if not are_lists or not 0 < len(self.sizes) == len(self.weights):
            raise ValueError(
                "Discrete needs one of sizes and one of weights for each kind of jump, "
                f"but got sizes={self.sizes!r} and weights={self.weights!r}."
            )
        sizes = self.sizes
        if is_data_frame(sizes):
            sizes = [row for _, row in sizes.iterrows()]
        values = {}
        for j, (size, weight) in enumerate(zip(sizes, self.weights, strict=True), 1):
            values[f"gamma_weight{j}"] = real_array("weights", weight)
            for i, entry in enumerate(per_state("sizes", size, states, scalar=True), 1):
                values[f"gamma{i}_size{j}"] = entry
        return values

    @staticmethod
    def _kinds(p: Values) -> int:
        return len(_weights(p))

    @classmethod
    def _parameters(cls, state_count: int, kinds: int) -> list[LawParameter]:
        sizes = [
            LawParameter(f"gamma{i + 1}_size{j + 1}", RELATIVE_SIZE, DerivativeKind.NOISE)
            for i, j in itertools.product(range(state_count), range(kinds))
        ]
        weights = [
            LawParameter(f"gamma_weight{j + 1}", NONNEGATIVE, DerivativeKind.WEIGHT)
            for j in range(kinds)
        ]
        return sizes + weights

    @staticmethod
    def _rules(p: Values, state_count: int) -> Iterator[Rule]:
        yield Rule("The sum of the weights", sum(_weights(p)) > 0, "> 0")

    @staticmethod
    def _nodes(p: Values, i: int) -> tuple[Array, Array]:
        weights = _stacked_on_last_axis(_weights(p))
        kinds = weights.shape[-1]
        sizes = _stacked_on_last_axis([p[f"gamma{i}_size{j + 1}"] for j in range(kinds)])
        return sizes, weights / weights.sum(axis=-1, keepdims=True)

    @staticmethod
    def _draw(key: Array, shape: tuple[int, ...], p: Values) -> Array:
        """The mark is the index of the jump's kind. It is a float, which `computed_once` needs."""
        _, probabilities = Discrete._nodes(p, 1)
        cumulative = jnp.cumsum(probabilities)[:-1]
        return jnp.sum(fine_uniform(key, shape)[..., None] > cumulative, axis=-1, dtype=float)

    @staticmethod
    def _at_tail(tail: Array, p: Values) -> Array:
        """Kinds have no order, so both ends of this law begin with its rarest kinds."""
        _, probabilities = Discrete._nodes(p, 1)
        rarity = jnp.floor(-jnp.log(probabilities) / _LOG_WIDTH_OF_A_RARITY)
        order = jnp.argsort(-rarity, stable=True)
        cumulative = jnp.cumsum(probabilities[order])[:-1]
        return order[jnp.sum(2 * abs(tail)[..., None] > cumulative, axis=-1)]

    @staticmethod
    def _size(mark: Array, p: Values, i: int) -> Array:
        sizes, _ = Discrete._nodes(p, i)
        return sizes[mark.astype(int)]

    @classmethod
    def _log_factor(cls, mark: Array, p: Values, i: int) -> Array:
        sizes, _ = Discrete._nodes(p, i)
        logs = jnp.log1p(sizes)  # one for each kind, and not for each mark
        return logs[mark.astype(int)]


LAWS: dict[str, type[JumpSizes]] = {
    law._kind: law for law in (JumpSizes, LogNormal, Uniform, Beta, Discrete)
}
"""Each law by its stored name."""
