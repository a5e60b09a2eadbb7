"""Bounds on the long-run time averages ⟨x⟩, ⟨y⟩ and ⟨z⟩ of Wu and Yuan's model.

Here x is the prey, y the immature and z the mature predator; `WuYuan` has the equations. There are
two sets of bounds. The published ones are those of the paper's Theorem 5.2. They rest on an assumed
bound κ on ⟨x²⟩, and do not always hold. The derived ones need no κ.

For the derived bounds, assume as the paper's Lemma 2.3 does that the densities and the martingale
terms grow more slowly than t. The equations for x, y, z and ln x then average to the balances

    Q = r ⟨x⟩ − a ⟨x²⟩                       the prey that is eaten in a unit of time
    ⟨y⟩ = k Q / (D + d1),   ⟨z⟩ = c Q        with c = D k / (d2 (D + d1))
    L = a ⟨x⟩ + b ⟨z / (1 + m x)⟩            if L > 0

where L = r − σ1²/2 − H1 is the prey's invasion rate, and H1 the growth that it loses to jumps. With
X = ⟨x⟩, Jensen's inequality gives 0 ≤ Q ≤ r X − a X². The last balance gives X ≤ L / a, and

    L ≤ a X + B Q     with B = b c, as 1 / (1 + m x) ≤ 1;
    L = a X + B Q     with B = b c − m, exactly. This one gives the tight bounds.

The second holds because Q = b ⟨x z / (1 + m x)⟩, so that b ⟨z / (1 + m x)⟩ = b ⟨z⟩ − m Q.
Either way, X is at least the smaller root of a B X² − (a + B r) X + L.
"""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._checks import flag, is_traced
from ..._model.model import Model, structure_of
from ..._terms.proportional_jumps import ProportionalJumps
from ..._text import Summary, format_values, table
from ..._tracing.calling import Params
from ..scope import by_state, parameters_if_covered
from .jump_integrals import growth_lost_to_jumps, levy_integral
from .model import WuYuan
from .theorems import positive_array, published_parameters

# The features of a model that leave the balances true.
_COVERED_BY_BALANCES = ("jumps", "uncompensated jumps", "a clock per state", "correlated noise")


class Bounds(Summary, eqx.Module):
    """Bounds on the long-run time averages of x, y and z, in units of density.

    The arrays have the shape of the model's parameters, and one more axis for the states.

    Attributes:
        lower: The lower bounds. One whose conditions fail is NaN.
        upper: The upper bounds, likewise.
        lower_valid: Whether the conditions of each lower bound are met.
        upper_valid: The same for each upper bound.
        conditions: Whether each condition is met, by its name. These have no axis for the states.
    """

    lower: Array
    upper: Array
    lower_valid: Array
    upper_valid: Array
    conditions: dict[str, Array]

    def _summary(self) -> str:
        if is_traced(self) or self.lower.ndim > 1:
            return f"Bounds(of shape {self.lower.shape})"
        rows = [("state", "lower", "upper")]
        for state, lower, upper in zip("xyz", self.lower, self.upper, strict=True):
            rows.append((state, _bound_in_words(lower), _bound_in_words(upper)))
        conditions = [(name, "holds" if met else "FAILS") for name, met in self.conditions.items()]
        return f"Bounds\n{table(rows)}\n{table(conditions)}"


def _bound_in_words(bound: Array) -> str:
    return "conditions fail" if np.isnan(bound) else format_values(bound)


def _masked_bounds(
    lower: Array,
    upper: Array,
    lower_valid: Array,
    upper_valid: Array,
    conditions: Mapping[str, Array],
) -> Bounds:
    """Put NaN in the place of each bound that is not valid or not finite."""
    lower, upper, lower_valid, upper_valid = jnp.broadcast_arrays(
        lower, upper, lower_valid, upper_valid
    )
    lower_valid = lower_valid & jnp.isfinite(lower)
    upper_valid = upper_valid & jnp.isfinite(upper)
    return Bounds(
        lower=jnp.where(lower_valid, lower, jnp.nan),
        upper=jnp.where(upper_valid, upper, jnp.nan),
        lower_valid=lower_valid,
        upper_valid=upper_valid,
        conditions=dict(conditions),
    )


def _H1(model: Model, p: Params) -> Array:
    """Return H1 = λ E[γ1 − ln(1 + γ1)], for jumps of the size γ1 that come at the rate λ."""
    of_prey, _, _ = jnp.unstack(growth_lost_to_jumps(model, p), axis=-1)
    return of_prey


def _published_bounds(model: Model, kappa: Array) -> Bounds:
    """Return the bounds of Theorem 5.2.

    Its statement swaps the upper and the lower bound on ⟨y⟩. We follow its proof and its example.
    """
    p = published_parameters(model)
    y_loss = p.D + p.d1
    rate_without_jumps = p.r - p.sigma1**2 / 2
    L = rate_without_jumps - _H1(model, p)

    x_lower = L / (p.a + p.b * p.D * p.k * p.r / (y_loss * p.d2))
    y_lower = p.k * (p.r * x_lower - p.a * kappa) / y_loss
    z_lower = p.D * y_lower / p.d2

    x_upper = rate_without_jumps / p.a
    # This is as printed. The proof leads to r in the place of a.
    y_upper = p.k * p.a * x_upper / y_loss
    z_upper = p.D * p.k * p.r * x_upper / (y_loss * p.d2)

    # As κ is positive, this also implies x_lower > 0, and so L > 0.
    kappa_is_small = kappa < p.r * x_lower / p.a
    return _masked_bounds(
        lower=by_state(x_lower, y_lower, z_lower),
        upper=by_state(x_upper, y_upper, z_upper),
        lower_valid=by_state(L > 0, kappa_is_small, kappa_is_small),
        upper_valid=by_state(rate_without_jumps > 0, kappa_is_small, kappa_is_small),
        conditions={
            "r - sigma1^2/2 > 0": rate_without_jumps > 0,
            "L > 0": L > 0,
            "kappa < r x_lower / a": kappa_is_small,
        },
    )


def _mean_growth_from_jumps(model: Model, p: Params) -> Array:
    """Return what jumps add to each state's mean growth rate: λ E γ, or 0 if compensated."""
    growth = levy_integral(model, p, lambda gamma: gamma)
    is_compensated = structure_of(model).forcing(ProportionalJumps).compensated
    return jnp.zeros_like(growth) if is_compensated else growth


def _least_prey_average(r: Array, a: Array, B: Array, L: Array) -> Array:
    """Return the smaller root of a B X² − (a + B r) X + L, in a form that also holds for B = 0."""
    # This is (a + B r)² − 4 a B L, as a sum of terms >= 0 that rounding cannot make negative.
    # L is r less the losses to noise and jumps, so only rounding could make r − L negative.
    discriminant = (a - B * r) ** 2 + 4 * a * B * jnp.maximum(r - L, 0)
    # The square root has no finite gradient at 0, so it must not be taken there at all.
    is_positive = discriminant > 0
    root = jnp.where(is_positive, jnp.sqrt(jnp.where(is_positive, discriminant, 1)), 0)
    return 2 * L / (a + B * r + root)


def _derived_bounds(model: Model, tight: bool) -> Bounds:
    """Return the bounds that follow from the balances in this module's docstring."""
    p = parameters_if_covered(model, WuYuan, "The derived bounds", _COVERED_BY_BALANCES)
    x_gain, y_gain, z_gain = jnp.unstack(_mean_growth_from_jumps(model, p), axis=-1)
    # Uncompensated jumps are compensated ones plus a drift. We move that drift into the rates, so
    # the balances, and H1 in them, are the same for both kinds.
    r = p.r + x_gain
    y_loss = p.D + p.d1 - y_gain
    z_loss = p.d2 - z_gain
    L = r - p.sigma1**2 / 2 - _H1(model, p)

    losses_are_positive = (p.a > 0) & (y_loss > 0) & (z_loss > 0)
    valid = (L > 0) & losses_are_positive
    conditions = {"L > 0": L > 0, "a and the predator's losses > 0": losses_are_positive}
    # Where the conditions fail, we go on with ones, so that no NaN spoils the gradient elsewhere.
    L, r, a, y_loss, z_loss = (jnp.where(valid, rate, 1.0) for rate in (L, r, p.a, y_loss, z_loss))

    def most_eaten_at(X: Array) -> Array:
        """Return Jensen's upper bound on Q, if the prey's average is X."""
        return X * jnp.maximum(r - a * X, 0)

    c = p.D * p.k / (z_loss * y_loss)
    B = jnp.maximum(p.b * c - p.m, 0) if tight else p.b * c
    x_lower = _least_prey_average(r, a, B, L)
    x_upper = L / a
    if tight:
        # Q = (L − a X) / B is largest at the least X. If b c ≤ m, no predator can live, and Q = 0.
        Q_upper = jnp.where(B > 0, most_eaten_at(x_lower), 0)
    else:
        # The parabola r X − a X² peaks at X = r / 2a, which may lie outside the bounds on X.
        Q_upper = most_eaten_at(jnp.clip(r / (2 * a), x_lower, x_upper))

    return _masked_bounds(
        lower=by_state(x_lower, 0.0, 0.0),
        upper=by_state(x_upper, p.k * Q_upper / y_loss, c * Q_upper),
        lower_valid=valid[..., None],
        upper_valid=valid[..., None],
        conditions=conditions,
    )


def persistence_bounds(
    model: Model, *, published: bool = False, kappa: ArrayLike | None = None, tight: bool = False
) -> Bounds:
    """Bound the long-run time averages of the three states of a `WuYuan`, with no simulation.

    By default the bounds are derived from the model's long-run balances. The call works under
    `jax.jit` and `jax.grad`.

    Args:
        model: A `WuYuan` with the Holling type II response. Its parameters may be arrays. A model
            that the bounds do not cover, such as one with seasons, raises `NotCoveredError`.
        published: True for the bounds of the paper's Theorem 5.2, which do not always hold.
        kappa: For those, the bound κ on the average of x² that the theorem assumes, in units of
            density squared. `check_kappa` tests it.
        tight: True for sharper derived bounds, which also use the saturation m. Without noise, the
            lower one on x and the upper ones on y and z are the equilibrium itself.

    Returns:
        `Bounds`, whose `lower` and `upper` have the shape (..., states). A bound whose conditions
        fail is NaN.

    >>> import jaxpp as pp
    >>> round(float(pp.persistence_bounds(pp.preset("wu-yuan/fig3").model).lower[0]), 4)
    0.5559
    """
    if flag("published", published):
        if kappa is None or tight:
            raise ValueError(
                "published=True needs kappa, a bound on <x²> (the paper's is 0.4), and no tight."
            )
        return _published_bounds(model, positive_array("kappa", kappa))
    if kappa is not None:
        raise ValueError("kappa belongs to the published bounds. Add published=True, or drop it.")
    return _derived_bounds(model, flag("tight", tight))
