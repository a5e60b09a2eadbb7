"""Brownian noise, σ_i u_i noise_i dB_i, with correlations between the B_i."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import in_state_order, is_traced, per_state, real_array
from .._parameters import ANY, NONNEGATIVE, DerivativeKind, Parameter, Rule
from .._tracing.rates import Rates
from . import barriers, positive_steps
from .barriers import Barrier
from .column_step import Noise, feller, largest
from .forcing import ModelDraft, Profile, Record, Table, Traits, Values, name_of, register
from .term import (
    Block,
    Density,
    Draws,
    GeneratorPart,
    Kick,
    MartingaleIncrement,
    MoveResult,
    Substep,
    Term,
    safe_root,
)

_SINGULAR = 1e-6
_NEAR_ZERO = 1e-3  # the relative variance of a step above which reaching 0 is allowed for
_BESSEL_STREAMS = 2**30


def _sigma(i: int) -> str:
    return f"sigma{i + 1}"


def _rho(i: int, j: int) -> str:
    return f"rho{min(i, j) + 1}_{max(i, j) + 1}"


def standard_deviation(name: str, variance: Any) -> Any:
    if not is_traced(variance) and not np.all(variance >= 0):
        raise ValueError(f"{name} is a variance and must be >= 0, but got {variance}.")
    return variance**0.5


def _lowest_eigenvalue(values: Values, n: int) -> Any:
    entries = [values.get(_rho(i, j), 1.0) for i in range(n) for j in range(n)]
    xp: Any = jnp if is_traced(entries) else np
    flat = xp.nan_to_num(xp.stack(xp.broadcast_arrays(*entries), axis=-1))
    matrix = flat.reshape(*flat.shape[:-1], n, n)
    return xp.linalg.eigvalsh(lax.stop_gradient(matrix) if xp is jnp else matrix)[..., 0]


def _correlate(normals: list[Array], p: Values) -> list[Array]:
    """By a Cholesky factor that leaves out the columns of a singular matrix."""
    floor = 8 * float(jnp.finfo(normals[0].dtype).eps)
    rows: list[list[Any]] = []
    for i in range(len(normals)):
        row: list[Any] = []
        for j, above in enumerate(rows):
            rest = p[_rho(i, j)] - sum(row[k] * above[k] for k in range(j))
            row.append(jnp.where(above[j] > 0, rest / jnp.where(above[j] > 0, above[j], 1), 0))
        rows.append([*row, safe_root(jnp.asarray(1.0 - sum(x * x for x in row)), floor)])
    return [jnp.asarray(sum(map(jnp.multiply, row, normals))) for row in rows]


def barriers_of(rates: Rates, i: int) -> tuple[Barrier, ...]:
    """The levels other than 0 at which the i-th state's noise ends."""
    if rates.has_proportional_noise:
        return ()
    return barriers.barriers_of(rates, ((i, 2 * len(rates.states) + i),))


def _takes_turns(step: Substep, i: int) -> bool:
    """Whether the state's noise must act by itself, since other states move its barrier.

    Two noises that each stop at 1 − p − q = 0 could pass it if they acted at once.
    """
    is_shared = any(len(barrier.read) > 1 for barrier in barriers_of(step.rates, i))
    return is_shared and step.scheme == "split"


def _kick(step: Substep, i: int, dw: Array, extra: list[Array] | None) -> Kick:
    """The effect of σ u s(u) dB on the i-th state. `extra` holds its `bessel_draws`, if any."""
    sigma = step.p[_sigma(i)]
    if step.rates.has_proportional_noise:
        if step.scheme == "split":
            return Kick(log=sigma * dw, loss=sigma**2 / 2)
        return _kick_near_zero(step, i, jnp.ones(()), jnp.zeros(()), dw, extra)

    s, q = step.noise(i)
    own_barriers = barriers_of(step.rates, i)
    if not own_barriers:
        return _kick_near_zero(step, i, s, q, dw, extra)

    has_reached = jnp.any(jnp.stack([barriers.is_reached(x, step, step.u) for x in own_barriers]))
    s = jnp.where(has_reached, 0, s)
    q = jnp.where(has_reached, 0, q)
    load = largest([barriers.load(x, step, step.u, {i: sigma * s}) for x in own_barriers])
    kick = _kick_near_zero(step, i, s, q, dw, extra)

    if step.scheme != "split":  # As at 0, a step that would pass the barrier ends there.
        assert kick.change is not None
        passes = load * kick.change / jnp.where(load == 0, 1, sigma * s) < -1
        to_barrier = -sigma * s / jnp.where(passes, load, 1)
        return kick._replace(change=jnp.where(passes, to_barrier, kick.change))

    assert extra is not None and kick.factor is not None
    across, _, log_uniform, _ = extra
    amount = feller(load, Noise(dw, across * safe_root(step.h), wait=-log_uniform * step.h))
    factor = jnp.maximum(1 + sigma * s * amount.size, 0)
    is_nearer_than_zero = abs(load) > abs(sigma * s)
    return Kick(factor=jnp.where(is_nearer_than_zero, factor, kick.factor))


def _kick_near_zero(
    step: Substep, i: int, s: Array, q: Array, dw: Array, extra: list[Array] | None
) -> Kick:
    """A kick that is right near 0, from the noise function s and q = u s'(u)."""
    sigma = step.p[_sigma(i)]
    h = step.h
    may_absorb = extra is not None and step.rates.noise_reaches_zero[i]
    absorbs: Any = abs(step.noise(i, rare=True)[0]) > 2.0**100 if may_absorb else None
    if step.scheme != "split":
        ito = sigma**2 / 2 * s * (s + q) * (dw**2 - h) if step.scheme == "milstein" else 0.0
        return Kick(change=sigma * s * dw + ito, absorbs=absorbs)
    if extra is None or not may_absorb:
        return Kick(factor=positive_steps.affine_step(s, q, sigma, dw, h))

    near = absorbs & (q / s < -1e-3) & ((sigma * s) ** 2 * h > _NEAR_ZERO)
    # Each step gets harmless arguments where the other serves, or where there is no noise.
    idle = near | (sigma * h == 0)
    far = positive_steps.affine_step(jnp.where(idle, 0, s), jnp.where(idle, 0, q), sigma, dw, h)
    s = jnp.where(near, s, 1)
    q = jnp.where(near, q, -1)
    return Kick(factor=jnp.where(near, positive_steps.bessel_step(s, q, sigma, dw, h, extra), far))


@register
@dataclass(frozen=True)
class Brownian(Term):
    correlated: bool = False
    options: ClassVar = ("sigma", "sigma_sq", "correlation")
    stream: ClassVar = 0  # state i has the stream 4 i, and the jumps have those between

    @property
    def traits(self) -> Traits:
        return Traits(
            active=True,
            features=["correlated noise"] * self.correlated,
            deterministic_options={"sigma": None, "correlation": None},
            in_arrays=not self.correlated,
        )

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        n = len(draft.states)
        if option != "correlation":
            entries = per_state(option, [0.0] * n if given is None else given, draft.states)
            roots = [standard_deviation(option, x) if option != "sigma" else x for x in entries]
            draft.values.update({_sigma(i): root for i, root in enumerate(roots)})
            return self
        if given is None:
            return replace(self, correlated=False)
        rows = in_state_order(option, given, draft.states)
        matrix = real_array(option, in_state_order(option, rows, draft.states, axis=1))
        fits = matrix.shape == (n, n) and (
            is_traced(matrix) or (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1))
        )
        if not fits:
            raise ValueError(
                f"correlation must be a symmetric {n} x {n} matrix with ones on its diagonal, "
                f"but got {given!r}."
            )
        draft.values.update({_rho(*pair): matrix[pair] for pair in combinations(range(n), 2)})
        return replace(self, correlated=True)

    def _correlations(self, states: Sequence[str]) -> list[str]:
        return [_rho(*pair) for pair in combinations(range(len(states) * self.correlated), 2)]

    def parameters(self, states: Sequence[str], earlier: Table) -> Iterator[Parameter]:
        for name in map(_sigma, range(len(states))):
            kind = (name_of(self), NONNEGATIVE, DerivativeKind.NOISE, "sigma")
            yield Parameter(
                name, *kind, rank=0, switchable=True, variance=f"{name}_sq", column="sigma1"
            )
        for name in self._correlations(states):
            yield Parameter(name, name_of(self), ANY, DerivativeKind.NOISE, rank=3)

    def rules(self, values: Values, states: Sequence[str]) -> Iterator[Rule]:
        if self._correlations(states):
            holds = _lowest_eigenvalue(values, len(states)) >= -_SINGULAR
            yield Rule("correlation", holds, "positive semi-definite, with entries from -1 to 1")

    def singular(self, values: Values, states: Sequence[str]) -> list[str]:
        """The correlations, if their matrix is so nearly singular that they have no tangents."""
        names = self._correlations(states)
        singular = names and np.any(_lowest_eigenvalue(values, len(states)) < 100 * _SINGULAR)
        return names if singular else []

    def profile(self, values: Values, rates: Rates) -> Profile:
        loud = np.array([values[_sigma(i)] != 0 for i in range(len(rates.states))])
        return Profile(disturbs=loud, empties=(loud.T & np.array(rates.noise_reaches_zero)).T)

    def generator_part(self, values: Values, states: Sequence[str]) -> GeneratorPart:
        places = range(len(states))
        sigma = np.array([values[_sigma(i)] for i in places], float)
        rho = np.eye(len(states))
        for i, j in combinations(places if self.correlated else (), 2):
            rho[i, j] = rho[j, i] = values[_rho(i, j)]
        return GeneratorPart(covariance=rho * np.outer(sigma, sigma))

    def record(self) -> Record:
        return {"correlated": self.correlated}

    def restored(self, record: Record) -> Self:
        return type(self)(record["correlated"])

    def draw(self, block: Block, memory: None) -> Draws:
        """Each column's increments, and further draws for those that can reach 0 or a barrier."""
        increments = block.each(lambda i: block.increments(4 * i))
        extra = [
            positive_steps.bessel_draws(block.keys(_BESSEL_STREAMS + i)[0], len(block.length))
            if absorbed or barriers_of(block.rates, i)
            else None
            for i, absorbed in enumerate(block.rates.noise_reaches_zero[: len(increments)])
        ]
        if self.correlated:
            increments = _correlate(increments, block.p)
        return Draws((increments, extra))

    def martingale_increments(self, step: Substep, draws: Any) -> Iterator[MartingaleIncrement]:
        for i, dw in enumerate(draws[0]):
            sigma = step.p[_sigma(i)]
            yield MartingaleIncrement(i, sigma * dw)
            yield MartingaleIncrement(i, sigma**2 * (dw * dw - step.h))

    def kick(self, step: Substep, draws: Any) -> list[Kick]:
        return [
            Kick() if _takes_turns(step, i) else _kick(step, i, dw, extra)
            for i, (dw, extra) in enumerate(zip(*draws, strict=True))
        ]

    def move(self, step: Substep, u: Sequence[Density], draws: Any, memory: None) -> MoveResult:
        """Apply the noises that take turns, and complete each step that has reached a barrier."""
        numbers = step.arithmetic
        for i, (dw, extra) in enumerate(zip(*draws, strict=True)):
            if _takes_turns(step, i):
                now = step._replace(u=u, noise=partial(numbers.noise, u, step.t, step.p))
                factor = _kick(now, i, dw, extra).factor
                assert factor is not None
                factor = jnp.where(numbers.wide(u)[i].mantissa == 0, 1, factor)
                u = [*u[:i], numbers.tidy(numbers.times(u[i], factor)), *u[i + 1 :]]
            # A factor takes a state to its barrier only up to rounding.
            for barrier in barriers_of(step.rates, i):
                u = barriers.placed_on(barrier, step, u)
        return MoveResult(u)

    def variance(self, step: Substep, shares: Mapping[int, Any]) -> Any:
        p, plain = step.p, step.rates.has_proportional_noise
        loads = {
            i: x * p[_sigma(i)] * (1 if plain else step.noise(i)[0]) for i, x in shares.items()
        }
        pairs = combinations(loads if self.correlated else (), 2)
        crossed = sum(2 * p[_rho(i, j)] * loads[i] * loads[j] for i, j in pairs)
        return sum(load**2 for load in loads.values()) + crossed
