"""Environmental noise: du_i = σ_i u_i s_i(u) dB_i, where the B_i may be correlated.

s is the model's noise function, which is 1 by default. The split scheme multiplies each density by
a factor, which is chosen to suit s:

    s = 1                       exp(σ dB − σ² h / 2), which is exact
    any other s                 `positive_steps.affine_step`, which keeps u positive
    s grows as u nears 0        `positive_steps.bessel_step`, near 0, which may end at 0
    s ends at a level above 0   `column_step.feller_step`, near that level (see barriers.py)

The Euler and Milstein schemes add their usual increments instead.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import in_state_order, is_traced, per_state, real_array
from .._parameters import ANY, NONNEGATIVE, DerivativeKind, Parameter, Rule
from .._tracing.rates import Rates
from . import barriers
from .barriers import Barrier
from .column_step import BrownianDraws, feller_step
from .forcing import (
    CORRELATION_RANK,
    SIGMA_RANK,
    ModelDraft,
    Profile,
    Record,
    Table,
    Traits,
    Values,
    name_of,
    register,
)
from .numerics import largest_in_magnitude, safe_root
from .positive_steps import BesselDraws, affine_step, bessel_step, draw_for_bessel_step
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
)

# State i draws its increments from the stream 4 i. Proportional jumps and regimes use the streams
# between those. Its draws for a step near 0 or a barrier come from `_BOUNDARY_STREAMS + i`.
_STREAMS_PER_STATE = 4
_BOUNDARY_STREAMS = 2**30

# An eigenvalue of a correlation matrix may be this far below 0 by rounding.
_EIGENVALUE_TOLERANCE = 1e-6
# Under this eigenvalue the Cholesky factor changes too steeply for a derivative to be of use.
_NEARLY_SINGULAR = 100 * _EIGENVALUE_TOLERANCE
# A pivot of the Cholesky factor counts as 0 if its square is under this many times the precision.
_PIVOT_ROUNDINGS = 8

# A noise function counts as unbounded near 0 if it exceeds this where the state is rarest.
_UNBOUNDED_NOISE = 2.0**100
# The Bessel step serves if s falls with u at least as this power, and if one step gives ln u at
# least this variance. Under that variance, 0 is some 30 standard deviations away.
_LEAST_FALLING_POWER = -1e-3
_LEAST_VARIANCE_NEAR_ZERO = 1e-3


class _Draws(NamedTuple):
    """Each list has one entry for each state, or a single one if the states are in one array."""

    increments: list[Array]
    near_boundary: list[BesselDraws | None]
    """Further draws, for the states that can reach 0 or a barrier."""


def _sigma_name(i: int) -> str:
    return f"sigma{i + 1}"


def _rho_name(i: int, j: int) -> str:
    return f"rho{min(i, j) + 1}_{max(i, j) + 1}"


def standard_deviation(name: str, variance: Any) -> Any:
    """The root of a variance that the user gave under this name, such as `sigma_sq`."""
    if not is_traced(variance) and not np.all(variance >= 0):
        raise ValueError(f"{name} is a variance and must be >= 0, but got {variance}.")
    return variance**0.5


def _checked_correlations(option: Any, states: Sequence[str]) -> dict[str, Any]:
    """Check the option `correlation`, and return the entries above its diagonal by name."""
    count = len(states)
    rows = in_state_order("correlation", option, states)
    matrix = real_array("correlation", in_state_order("correlation", rows, states, axis=1))
    is_valid = matrix.shape == (count, count)
    if is_valid and not is_traced(matrix):
        is_valid = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
    if not is_valid:
        raise ValueError(
            f"correlation must be a symmetric {count} x {count} matrix with ones on its diagonal, "
            f"but got {option!r}."
        )
    return {_rho_name(i, j): matrix[i, j] for i, j in combinations(range(count), 2)}


def _lowest_eigenvalue(values: Values, count: int) -> Any:
    """The lowest eigenvalue of the correlation matrix. The correlations may be arrays or traced."""
    # The diagonal has no parameters, and is 1.
    entries = [values.get(_rho_name(i, j), 1.0) for i in range(count) for j in range(count)]
    xp: Any = jnp if is_traced(entries) else np
    flat = xp.nan_to_num(xp.stack(xp.broadcast_arrays(*entries), axis=-1))
    matrix = flat.reshape(*flat.shape[:-1], count, count)
    if xp is jnp:
        matrix = lax.stop_gradient(matrix)
    return xp.linalg.eigvalsh(matrix)[..., 0]


def _correlated(increments: list[Array], p: Values) -> list[Array]:
    """Multiply independent increments by the Cholesky factor of the correlation matrix.

    The factor is written out because the matrix may be singular, as with a correlation of 1, where
    a library's routine gives NaN. A column whose pivot is 0 is then left out.
    """
    least_square = _PIVOT_ROUNDINGS * float(jnp.finfo(increments[0].dtype).eps)
    factor: list[list[Array]] = []
    for i in range(len(increments)):
        row: list[Array] = []
        for j, earlier_row in enumerate(factor):
            pivot = earlier_row[j]
            unexplained = p[_rho_name(i, j)] - sum(row[k] * earlier_row[k] for k in range(j))
            row.append(jnp.where(pivot > 0, unexplained / jnp.where(pivot > 0, pivot, 1), 0))
        square = jnp.asarray(1.0 - sum(entry * entry for entry in row))
        factor.append([*row, safe_root(square, least_square)])
    return [jnp.asarray(sum(map(jnp.multiply, row, increments))) for row in factor]


def barriers_of(rates: Rates, i: int) -> tuple[Barrier, ...]:
    """The levels other than 0 at which the i-th state's noise ends."""
    if rates.has_proportional_noise:
        return ()
    noise_output = rates.output_positions("noise")[i]
    return barriers.barriers_of(rates, ((i, noise_output),))


def _acts_alone(step: Substep, i: int) -> bool:
    """Whether the state's noise must act by itself, since other states move its barrier.

    Two noises that each stop at 1 − p − q = 0 could pass it if they acted at once.
    """
    is_shared = any(len(barrier.read) > 1 for barrier in barriers_of(step.rates, i))
    return is_shared and step.scheme == "split"


def _kick(step: Substep, i: int, dw: Array, boundary_draws: BesselDraws | None) -> Kick:
    """The effect of σ u s(u) dB on the i-th state, for the Brownian increment dw."""
    if step.rates.has_proportional_noise:
        sigma = step.p[_sigma_name(i)]
        if step.scheme == "split":
            return Kick(log=sigma * dw, loss=sigma**2 / 2)
        return _kick_without_barriers(step, i, jnp.ones(()), jnp.zeros(()), dw, boundary_draws)
    if barriers_of(step.rates, i):
        assert boundary_draws is not None
        return _kick_with_barriers(step, i, dw, boundary_draws)
    s, q = step.noise(i)
    return _kick_without_barriers(step, i, s, q, dw, boundary_draws)


def _kick_without_barriers(
    step: Substep, i: int, s: Array, q: Array, dw: Array, boundary_draws: BesselDraws | None
) -> Kick:
    """A kick that is right near 0, from the noise function s and q = u s'(u)."""
    sigma = step.p[_sigma_name(i)]
    h = step.h
    absorbs = None
    if boundary_draws is not None and step.rates.noise_reaches_zero[i]:
        # Whether it does so may depend on the parameters, which may differ within a sweep.
        s_when_rare, _ = step.noise(i, rare=True)
        absorbs = abs(s_when_rare) > _UNBOUNDED_NOISE

    if step.scheme != "split":
        change = sigma * s * dw
        if step.scheme == "milstein":
            change += sigma**2 / 2 * s * (s + q) * (dw**2 - h)
        return Kick(change=change, absorbs=absorbs)
    if boundary_draws is None or absorbs is None:
        return Kick(factor=affine_step(s, q, sigma, dw, h))

    is_falling_power = q / s < _LEAST_FALLING_POWER
    is_near_zero = absorbs & is_falling_power & ((sigma * s) ** 2 * h > _LEAST_VARIANCE_NEAR_ZERO)
    # Both steps are worked out. Each gets harmless arguments where it is not used, since a NaN in
    # the unused one would still spoil a gradient.
    is_idle = is_near_zero | (sigma * h == 0)
    far = affine_step(jnp.where(is_idle, 0, s), jnp.where(is_idle, 0, q), sigma, dw, h)
    s = jnp.where(is_near_zero, s, 1)
    q = jnp.where(is_near_zero, q, -1)
    near = bessel_step(s, q, sigma, dw, h, boundary_draws)
    return Kick(factor=jnp.where(is_near_zero, near, far))


def _kick_with_barriers(step: Substep, i: int, dw: Array, boundary_draws: BesselDraws) -> Kick:
    """A kick that is right near 0 and near the state's barriers, whichever is nearest."""
    sigma = step.p[_sigma_name(i)]
    levels = barriers_of(step.rates, i)
    s, q = step.noise(i)
    is_reached = [barriers.is_reached(barrier, step, step.u) for barrier in levels]
    is_at_barrier = jnp.any(jnp.stack(is_reached))
    s = jnp.where(is_at_barrier, 0, s)
    q = jnp.where(is_at_barrier, 0, q)

    # A Brownian increment of −1 / loading would take the state to its nearest barrier, just as one
    # of −1 / (σ s) would take it to 0.
    loadings = [barriers.loading(barrier, step, step.u, {i: sigma * s}) for barrier in levels]
    loading = largest_in_magnitude(loadings)
    kick = _kick_without_barriers(step, i, s, q, dw, boundary_draws)

    if step.scheme != "split":
        # As at 0, an explicit step that would pass the barrier ends there.
        assert kick.change is not None
        passes = loading * kick.change / jnp.where(loading == 0, 1, sigma * s) < -1
        change_to_barrier = -sigma * s / jnp.where(passes, loading, 1)
        return kick._replace(change=jnp.where(passes, change_to_barrier, kick.change))

    assert kick.factor is not None
    draws = BrownianDraws(
        along=dw,
        across=boundary_draws.across * safe_root(step.h),
        exponential=-boundary_draws.first_log_uniform * step.h,
    )
    factor = jnp.maximum(1 + sigma * s * feller_step(loading, draws).amount, 0)
    is_nearer_than_zero = abs(loading) > abs(sigma * s)
    return Kick(factor=jnp.where(is_nearer_than_zero, factor, kick.factor))


@register
@dataclass(frozen=True)
class Brownian(Term):
    """One Brownian motion for each state. Every model has this term, with σ = 0 by default."""

    correlated: bool = False
    options: ClassVar = ("sigma", "sigma_sq", "correlation")
    stream: ClassVar = 0

    @property
    def traits(self) -> Traits:
        return Traits(
            active=True,
            features=["correlated noise"] if self.correlated else [],
            deterministic_options={"sigma": None, "correlation": None},
            in_arrays=not self.correlated,
        )

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        if option == "correlation":
            if given is not None:
                draft.values.update(_checked_correlations(given, draft.states))
            return replace(self, correlated=given is not None)
        if given is None:
            given = [0.0] * len(draft.states)
        for i, entry in enumerate(per_state(option, given, draft.states)):
            sigma = entry if option == "sigma" else standard_deviation(option, entry)
            draft.values[_sigma_name(i)] = sigma
        return self

    def correlation_names(self, states: Sequence[str]) -> list[str]:
        """The parameters that are correlations."""
        if not self.correlated:
            return []
        return [_rho_name(i, j) for i, j in combinations(range(len(states)), 2)]

    def parameters(self, states: Sequence[str], earlier: Table) -> Iterator[Parameter]:
        owner = name_of(self)
        for i in range(len(states)):
            yield Parameter(
                _sigma_name(i),
                owner,
                NONNEGATIVE,
                DerivativeKind.NOISE,
                group="sigma",
                rank=SIGMA_RANK,
                switchable=True,
                variance=f"{_sigma_name(i)}_sq",
                column=_sigma_name(0),
            )
        for name in self.correlation_names(states):
            yield Parameter(name, owner, ANY, DerivativeKind.NOISE, rank=CORRELATION_RANK)

    def rules(self, values: Values, states: Sequence[str]) -> Iterator[Rule]:
        if self.correlation_names(states):
            holds = _lowest_eigenvalue(values, len(states)) >= -_EIGENVALUE_TOLERANCE
            yield Rule("correlation", holds, "positive semi-definite, with entries from -1 to 1")

    def singular(self, values: Values, states: Sequence[str]) -> list[str]:
        """The correlations' names, if their matrix is too nearly singular to differentiate."""
        names = self.correlation_names(states)
        if names and np.any(_lowest_eigenvalue(values, len(states)) < _NEARLY_SINGULAR):
            return names
        return []

    def profile(self, values: Values, rates: Rates) -> Profile:
        is_noisy = np.array([values[_sigma_name(i)] != 0 for i in range(len(rates.states))])
        # The transposes put the states last, where they broadcast against any grid of parameters.
        empties = (is_noisy.T & np.array(rates.noise_reaches_zero)).T
        return Profile(disturbs=is_noisy, empties=empties)

    def record(self) -> Record:
        return {"correlated": self.correlated}

    def restored(self, record: Record) -> Self:
        return type(self)(record["correlated"])

    def draw(self, block: Block, memory: None) -> Draws:
        increments = block.for_each_state(lambda i: block.increments(_STREAMS_PER_STATE * i))
        near_boundary: list[BesselDraws | None] = []
        for i in range(len(increments)):
            if block.rates.noise_reaches_zero[i] or barriers_of(block.rates, i):
                key = block.keys(_BOUNDARY_STREAMS + i)[0]
                near_boundary.append(draw_for_bessel_step(key, len(block.length)))
            else:
                near_boundary.append(None)
        if self.correlated:
            increments = _correlated(increments, block.p)
        return Draws(_Draws(increments, near_boundary))

    def kick(self, step: Substep, draws: _Draws) -> list[Kick]:
        return [
            Kick() if _acts_alone(step, i) else _kick(step, i, dw, draws.near_boundary[i])
            for i, dw in enumerate(draws.increments)
        ]

    def move(self, step: Substep, u: Sequence[Density], draws: _Draws, memory: None) -> MoveResult:
        """Apply the noises that act alone, and complete each step that has reached a barrier."""
        arithmetic = step.arithmetic
        for i, dw in enumerate(draws.increments):
            if _acts_alone(step, i):
                now = step._replace(u=u, noise=partial(arithmetic.noise, u, step.t, step.p))
                factor = _kick(now, i, dw, draws.near_boundary[i]).factor
                assert factor is not None
                factor = jnp.where(arithmetic.wide(u)[i].mantissa == 0, 1, factor)
                u = list(u)
                u[i] = arithmetic.tidy(arithmetic.times(u[i], factor))
            # A factor takes a state to its barrier only up to rounding.
            for barrier in barriers_of(step.rates, i):
                u = barriers.placed_on(barrier, step, u)
        return MoveResult(u)

    def martingale_increments(self, step: Substep, draws: _Draws) -> Iterator[MartingaleIncrement]:
        for i, dw in enumerate(draws.increments):
            sigma = step.p[_sigma_name(i)]
            yield MartingaleIncrement(i, sigma * dw)
            yield MartingaleIncrement(i, sigma**2 * (dw * dw - step.h))

    def variance(self, step: Substep, fractions: Mapping[int, Any]) -> Any:
        loadings = {}
        for i, fraction in fractions.items():
            loadings[i] = fraction * step.p[_sigma_name(i)]
            if not step.rates.has_proportional_noise:
                s, _ = step.noise(i)
                loadings[i] = loadings[i] * s
        variance = sum(loading**2 for loading in loadings.values())
        if self.correlated:
            variance = variance + sum(
                2 * step.p[_rho_name(i, j)] * loadings[i] * loadings[j]
                for i, j in combinations(loadings, 2)
            )
        return variance

    def generator_part(self, values: Values, states: Sequence[str]) -> GeneratorPart:
        sigma = np.array([values[_sigma_name(i)] for i in range(len(states))], float)
        rho = np.eye(len(states))
        if self.correlated:
            for i, j in combinations(range(len(states)), 2):
                rho[i, j] = rho[j, i] = values[_rho_name(i, j)]
        return GeneratorPart(covariance=rho * np.outer(sigma, sigma))
