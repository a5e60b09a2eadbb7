"""White noise on a parameter b: b dt becomes b dt + ε dB in every equation in which b appears.

The drift must be linear in b. With L(u) for its slope in b, and ε for the intensity, the noise is

    du = ε L(u) dB,

for one Brownian motion B. A step of this is Platen's explicit scheme of weak order 2 (Kloeden and
Platen, Numerical Solution of Stochastic Differential Equations, 1992, section 15.1). Each state
takes it in its logarithm, and so stays positive, unless b appears in that state's inflow.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import real_array
from .._parameters import NONNEGATIVE, DerivativeKind, Parameter
from .._tracing import host_rates, linearity
from .._tracing.rates import Rates
from .fluctuations import WhiteNoise, fluctuations_of_kind, is_jump_rate, require_user_parameters
from .forcing import (
    OTHER_FORCING_RANK,
    ModelDraft,
    Profile,
    Record,
    Table,
    Traits,
    Values,
    name_of,
    register,
)
from .numerics import safe_root
from .term import Block, Density, Draws, MartingaleIncrement, MoveResult, Substep, Term
from .totals import with_totals_of

# The value of b at which the slope is taken. Any would give the same slope, but for 0: a term that
# is 0 has no exponent, from which its slope could take a scale.
_ANY_VALUE = 0.73
_USE_COLOURED_NOISE = "In fluctuations, give it OrnsteinUhlenbeck(speed, volatility)."


class _Stage(NamedTuple):
    """One evaluation of L within a Runge–Kutta step, with its weights."""

    slopes: Sequence[Any]
    """As `_ParameterNoise.slopes` gives them."""
    noise_weight: Array | float
    """In the place of dB."""
    time_weight: Array | float
    """In the place of dt, in Itô's correction to a logarithm: −(ε L / u)² dt / 2."""


class _ParameterNoise:
    """The equation du = ε L(u) dB of one parameter, during one step."""

    def __init__(self, step: Substep, name: str) -> None:
        self.step = step
        self.arithmetic = step.arithmetic
        self.name = name
        self.intensity = step.p[f"{name}_intensity"]
        # For each state, whether the parameter appears in its growth rate, and in its inflow.
        self.in_growth, self.in_inflow, _ = linearity.degrees(step.rates, [name]) > 0

    def slopes(self, u: Sequence[Density]) -> list[Any]:
        """For each state, L / u as a float if it moves in its logarithm; else L as a density."""
        arithmetic = self.arithmetic
        step = self.step

        def drift_at(value: Array) -> Any:
            return arithmetic.drift(u, step.t, step.renewed({**step.p, self.name: value}))

        def slope_or_exponent(value: Array, tangent: Array) -> Array:
            # The slope of mantissa · 2^exponent keeps the exponent, which has no tangent.
            return value if tangent.dtype == jax.dtypes.float0 else tangent

        drift, tangents = jax.jvp(drift_at, (jnp.asarray(_ANY_VALUE),), (jnp.ones(()),))
        growth_slopes, inflow_slopes = jax.tree.map(slope_or_exponent, drift, tangents)

        slopes = []
        for i, density in enumerate(u):
            slope = jnp.where(arithmetic.is_zero(i, density), 0, growth_slopes[i])
            if self.in_inflow[i]:
                slope = arithmetic.plus(arithmetic.times(density, slope), inflow_slopes[i])
            slopes.append(slope)
        return slopes

    def _combined(self, u: Sequence[Density], stages: Sequence[_Stage]) -> list[Density]:
        """Move u by the weighted sum of the stages."""
        arithmetic = self.arithmetic
        moved = list(u)
        for i, density in enumerate(u):
            if self.in_inflow[i]:
                for stage in stages:
                    change = arithmetic.times(stage.slopes[i], self.intensity * stage.noise_weight)
                    density = arithmetic.plus(density, change)
                moved[i] = arithmetic.tidy(density)
            elif self.in_growth[i]:
                log_change = 0
                for stage in stages:
                    noise = self.intensity * stage.slopes[i]
                    log_change += noise * (stage.noise_weight - noise * stage.time_weight / 2)
                moved[i] = arithmetic.tidy(arithmetic.grown(density, log_change))
        return moved

    def after_step(self, u: Sequence[Density], dw: Array) -> list[Density]:
        """Take Platen's step, for the Brownian increment dw."""
        h = self.step.h
        root_h = safe_root(h)
        at_start = self.slopes(u)

        def after_euler_step(increment: Array) -> list[Any]:
            return self.slopes(self._combined(u, [_Stage(at_start, increment, h)]))

        at_end = after_euler_step(dw)
        above = after_euler_step(root_h)
        below = after_euler_step(-root_h)
        # The difference of `above` and `below` stands for the derivative in Milstein's term.
        milstein_weight = (dw * dw - h) / jnp.where(root_h > 0, root_h, 1)
        stages = [
            _Stage(at_start, noise_weight=dw / 2, time_weight=h / 2),
            _Stage(at_end, noise_weight=0.0, time_weight=h / 2),
            _Stage(above, noise_weight=(dw + milstein_weight) / 4, time_weight=0.0),
            _Stage(below, noise_weight=(dw - milstein_weight) / 4, time_weight=0.0),
        ]
        totals = linearity.conserved_groups(self.step.rates, self.name)
        return with_totals_of(totals, self.arithmetic, u, self._combined(u, stages))

    def relative_slopes(self) -> list[Array]:
        """L / u for each state, as the step begins."""
        slopes = self.slopes(self.step.u)
        for i, density in enumerate(self.step.u):
            if self.in_inflow[i]:
                slopes[i] = self.arithmetic.ratio(slopes[i], density)
        return slopes


def _growth_slopes_on_host(step: Substep, name: str) -> np.ndarray:
    """The slope of each growth rate in a parameter, (states, samples)."""

    def growth_at(value: float) -> np.ndarray:
        p = {**step.p, name: np.full(np.shape(step.p[name]), value)}
        derived = host_rates.derived_values(step.rates, p)
        growth, _, _ = host_rates.plain_rates(step.rates, np.asarray(step.u), 0.0, p, derived)
        return growth

    return np.nan_to_num(growth_at(1.0) - growth_at(0.0))


def _is_hidden(name: str) -> bool:
    """Whether typed equations made the parameter, to carry a noise that was written out in them."""
    return name.startswith("_")


@register
@dataclass(frozen=True)
class ParameterWhiteNoise(Term):
    """White noise on some parameters, each with an independent Brownian motion."""

    names: tuple[str, ...] = ()
    options: ClassVar = ("fluctuations",)
    stream: ClassVar = 2_198_790_816  # The k-th parameter draws from `stream + k`.

    @property
    def traits(self) -> Traits:
        return Traits(
            active=bool(self.names),
            features=[f"white noise on {name}" for name in self.names if not _is_hidden(name)],
            # One such noise alone has the order 2, but several act in turn and need not commute.
            weak_order=1.0,
            varies=self.names,
            moves=True,
            keeps_totals=True,
        )

    def configure(self, option: str, given: Any, draft: ModelDraft) -> Self:
        noises = fluctuations_of_kind(WhiteNoise, given)
        for name, noise in noises.items():
            draft.values[f"{name}_intensity"] = real_array(f"{name}_intensity", noise.intensity)
        # A new `fluctuations=` replaces the old one, but not the noise in the equations themselves.
        hidden = filter(_is_hidden, self.names)
        return type(self)(tuple(sorted({*noises, *hidden})))

    def parameters(self, states: Sequence[str], earlier: Table) -> Iterator[Parameter]:
        for name in self.names:
            if is_jump_rate(name):
                raise ValueError(
                    f"{name} is the rate of a jump, for which WhiteNoise has no meaning. In "
                    "fluctuations, give it OrnsteinUhlenbeck(speed, volatility, log=True)."
                )
        require_user_parameters(self.names, earlier)
        for name in self.names:
            yield Parameter(
                f"{name}_intensity",
                name_of(self),
                NONNEGATIVE,
                DerivativeKind.NOISE,
                rank=OTHER_FORCING_RANK,
                switchable=True,
            )

    def bound(self, rates: Rates, others: Sequence[Traits]) -> Self:
        columns = [column for traits in others for column in traits.columns]
        for name in self.names:
            if any(name in column.used_parameters for column in columns):
                raise ValueError(
                    f"{name} appears in a noise, a jump or the equation of an auxiliary variable, "
                    f"so WhiteNoise has no meaning there. {_USE_COLOURED_NOISE}"
                )
        for name in self.names:
            self._require_linear(rates, [name])
        # Each may be linear by itself while two of them multiply each other.
        self._require_linear(rates, self.names)
        return self

    @staticmethod
    def _require_linear(rates: Rates, names: Sequence[str]) -> None:
        """Raise unless the drift has the degree 1 in these parameters, and the noise degree 0."""
        degrees = linearity.degrees(rates, names)
        _, _, degrees_in_noise = degrees
        if degrees.max() > 1 or degrees_in_noise.any():
            raise ValueError(
                f"The model is not linear in {' and '.join(names)}, so WhiteNoise has no "
                f"meaning there. {_USE_COLOURED_NOISE}"
            )
        # A delay counts as read here, since `Delays` refuses it with a better reason.
        if not degrees.any() and names[0] not in rates.source.delays:
            raise ValueError(f"fluctuations names {names[0]}, which no rate reads. Leave it out.")

    def profile(self, values: Values, rates: Rates) -> Profile:
        """It acts only through the rates, and so breaks no total that they conserve."""
        return Profile()

    def record(self) -> Record:
        return {"white_noise": list(self.names)} if self.names else {}

    def restored(self, record: Record) -> Self:
        return type(self)(tuple(record.get("white_noise", ())))

    def draw(self, block: Block, memory: None) -> Draws:
        return Draws([block.increments(self.stream + k) for k in range(len(self.names))])

    def move(
        self, step: Substep, u: Sequence[Density], draws: Sequence[Array], memory: None
    ) -> MoveResult:
        for name, dw in zip(self.names, draws, strict=True):
            u = _ParameterNoise(step, name).after_step(u, dw)
        return MoveResult(u)

    def martingale_increments(
        self, step: Substep, draws: Sequence[Array]
    ) -> Iterator[MartingaleIncrement]:
        for name, dw in zip(self.names, draws, strict=True):
            yield MartingaleIncrement(None, jnp.where(step.p[f"{name}_intensity"] > 0, dw, 0))

    def variance(self, step: Substep, fractions: Mapping[int, Any]) -> Any:
        total = 0.0
        for name in self.names:
            slopes: np.ndarray | list[Array]
            if step.is_on_host:
                slopes = _growth_slopes_on_host(step, name)
            else:
                slopes = _ParameterNoise(step, name).relative_slopes()
            slope_of_sum = sum(fraction * slopes[i] for i, fraction in fractions.items())
            total += (step.p[f"{name}_intensity"] * slope_of_sum) ** 2
        return total
