"""`linear_noise`: the Gaussian law of small fluctuations about a stable equilibrium.

Near a stable rest point, a small deviation v follows the linear equation dv = J v dt + noise. Here
J is the Jacobian of the mean drift, and the noise has the covariance Q per unit of time. In the
long run v is then Gaussian, and its covariance C solves Lyapunov's equation

    J C + C Jᵀ + Q = 0.

This is the linear noise approximation (van Kampen, 1981, "Stochastic Processes in Physics and
Chemistry"). A *point* has a coordinate for each density, and then one for each variable of the
environment, such as a growth rate with an equation of its own. All is done in float64 on the host.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import is_traced, per_state
from .._model.model import Model, stated_start, structure_of, values_of
from .._tracing.conservation import conserved_totals
from .._tracing.scales import natural_scales
from .equilibria import equilibria
from .equilibrium_search import equations_with_totals
from .local_moments import LocalMoments, mean_field
from .stability import stability_of

if TYPE_CHECKING:
    from xarray import Dataset

_AT_REST = 1e-10  # A point is at rest if a relative change this small would cancel its drift.
_SAME_POINT = 1e-6  # Two equilibria are one if they differ by less, relative to their size.


def _with_fed_states(moments: LocalMoments, guess: np.ndarray) -> np.ndarray:
    """Give a positive start to each state that is 0 in the guess, but that has an inflow there."""
    scales = moments.point_at(natural_scales(moments.structure.mean_rates, moments.values))
    point = guess
    for _ in range(moments.state_count):  # One state may feed the next along a chain of stages.
        is_fed = moments.is_density & (point == 0) & (moments.mean(point) > 0)
        point = np.where(is_fed, scales, point)
    return point


def _rest_point(moments: LocalMoments, guess: np.ndarray, totals: np.ndarray) -> np.ndarray | None:
    """Return the point near the guess at which the mean drift vanishes, or None if none is found.

    Unlike `equilibrium`, this counts the mean effect of jumps, and solves for the environment too.

    Args:
        moments: Those of the model.
        guess: A point, (coordinates,). States that are 0 in it, and that nothing feeds, stay 0.
        totals: The weights of the conserved totals, (totals, coordinates). They keep the values
            that they have in the guess.
    """
    from scipy.optimize import approx_fprime, least_squares

    start = _with_fed_states(moments, guess)
    start_units = moments.units(start)
    is_absent = moments.is_density & (start == 0)

    # A state to which we gave a start must add nothing to a total. It must still count as present,
    # since the total may have to take the place of its equation. So it gets the least float.
    amounts = np.where(guess == start, guess, np.finfo(float).tiny)

    def point_of(shift: np.ndarray) -> np.ndarray:
        """Move the densities by factors, which keeps them positive, and the rest by steps."""
        return np.where(moments.is_density, start * np.exp(shift), start + start_units * shift)

    def residuals(shift: np.ndarray) -> np.ndarray:
        """Return the drift per head. The drift itself would draw the search to densities of 0."""
        point = point_of(shift)
        growth = moments.mean(point) / np.where(moments.is_density, point, 1)
        equations = equations_with_totals(growth, totals, point, amounts, np)
        # An absent state has no equation, so its unknown is just held at 0.
        return np.where(is_absent, shift, equations)

    def residual_scales(shift: np.ndarray) -> np.ndarray:
        """Return how fast each residual changes with the shifts."""
        jacobian = np.atleast_2d(approx_fprime(shift, residuals))
        return abs(jacobian).sum(axis=1)

    # Each residual is divided by its own size, so that a slow state counts as much as a fast one.
    no_shift = np.zeros(len(start))
    sizes = residual_scales(no_shift) + abs(residuals(no_shift))
    if not np.isfinite(sizes).all():
        return None
    sizes = np.where(sizes > 0, sizes, 1)

    precision = np.finfo(float).eps
    solution = least_squares(
        lambda shift: residuals(shift) / sizes, no_shift, xtol=precision, ftol=None, gtol=precision
    )
    shift = solution.x
    is_at_rest = np.all(abs(residuals(shift)) <= _AT_REST * residual_scales(shift))
    return point_of(shift) if is_at_rest else None


class _Linearisation:
    """The linearised model about a rest point.

    A conserved total gives the Jacobian an eigenvalue of 0, with which Lyapunov's equation has no
    unique solution. So we work in a basis of the directions that change no total. Each coordinate
    is measured against its own size there, so that the model's units play no part.

    Attributes:
        point: The rest point, (coordinates,).
        jacobian: J in that basis, (directions, directions).
        eigenvalues: Those of J, (directions,).
    """

    def __init__(self, moments: LocalMoments, point: np.ndarray, totals: np.ndarray) -> None:
        from scipy.linalg import null_space

        self.point = point
        units = moments.units(point)
        basis = null_space(totals * units) if len(totals) else np.eye(len(point))
        self._from_basis = units[:, None] * basis
        self._to_basis = basis.T / units
        jacobian = np.nan_to_num(moments.jacobian(point))
        self.jacobian = self._to_basis @ jacobian @ self._from_basis
        self.eigenvalues = np.linalg.eigvals(self.jacobian)

    def stationary_covariance(self, noise: np.ndarray) -> np.ndarray:
        """Solve J C + C Jᵀ + Q = 0, where Q is `noise`. Both are (coordinates, coordinates)."""
        from scipy.linalg import solve_continuous_lyapunov

        noise_in_basis = self._to_basis @ noise @ self._to_basis.T
        covariance_in_basis = solve_continuous_lyapunov(self.jacobian, -noise_in_basis)
        covariance = self._from_basis @ covariance_in_basis @ self._from_basis.T
        return (covariance + covariance.T) / 2  # Rounding has left it slightly asymmetric.


def _guesses(model: Model, guess: Any, has_totals: bool) -> list[np.ndarray]:
    """Return the densities to search from: the user's, or else every equilibrium without noise."""
    if guess is None and has_totals:
        guess = stated_start(model)
        if guess is None:
            raise ValueError(
                "model conserves a total, such as the size of a closed population, and its "
                "equilibrium depends on that total. Give guess, with densities that add up to it."
            )
    if guess is None:
        noiseless_equilibria = [equilibrium.u for equilibrium in equilibria(mean_field(model))]
        # Jumps that are not compensated can hold the model where its drift alone does not rest.
        structure = structure_of(model)
        scales = natural_scales(structure.mean_rates, structure.variants(values_of(model))[0])
        return [*noiseless_equilibria, scales]

    densities = np.array(per_state("guess", guess, model.states), float)
    if not np.all(np.isfinite(densities) & (densities >= 0)):
        raise ValueError(f"guess must be finite and >= 0, but got {guess!r}.")
    return [densities]


def _only_stable_point(
    moments: LocalMoments, guesses: list[np.ndarray], totals: np.ndarray
) -> _Linearisation:
    """Return the stable rest point to which the guesses lead. Refuse none, and refuse several."""
    stable: list[_Linearisation] = []
    for guess in guesses:
        point = _rest_point(moments, moments.point_at(guess), totals)
        if point is None:
            continue
        tolerance = _SAME_POINT * moments.units(point)
        is_known = any(np.all(abs(point - other.point) <= tolerance) for other in stable)
        linearisation = _Linearisation(moments, point, totals)
        if not is_known and stability_of(linearisation.eigenvalues) == "stable":
            stable.append(linearisation)

    if not stable:
        raise ValueError(
            "No stable equilibrium was found, and the linear noise approximation needs one. Give "
            "another guess, or use stationary_density."
        )
    if len(stable) > 1:
        points = [_in_brackets(candidate.point[moments.is_density]) for candidate in stable]
        raise ValueError(
            f"model has several stable equilibria, {' and '.join(points)}. Choose one with guess."
        )
    return stable[0]


def _in_brackets(densities: np.ndarray) -> str:
    return "(" + ", ".join(f"{density:.4g}" for density in densities) + ")"


def _require_one_jacobian(model: Model) -> None:
    """Refuse a model whose linearisation is not one constant matrix."""
    structure = structure_of(model)
    has_seasons = any(function.reads_time for function in structure.functions)
    has_regimes_or_impulses = any(
        forcing.traits.switches or forcing.traits.events for forcing in structure.active
    )
    has_delays = bool(structure.rates.past)
    if has_seasons or has_regimes_or_impulses or has_delays:
        raise ValueError(
            "model has seasons, regimes, impulses or delays, so no one Jacobian describes it. Use "
            "stationary_density or stationary_covariance."
        )
    if is_traced(model) or any(np.ndim(value) > 0 for value in values_of(model).values()):
        raise ValueError(
            "linear_noise takes a model with one number for each parameter, and does not work "
            "under jit, vmap or grad. For several values, call it in a loop."
        )


def linear_noise(model: Model, guess: Any = None) -> "Dataset":
    """Approximate the fluctuations about a stable equilibrium by a Gaussian, without simulating.

    This is the linear noise approximation, which holds for small noise. The covariance C solves
    J C + C Jᵀ + Q = 0, where J is the Jacobian at the equilibrium, and Q is the covariance per unit
    of time of all the noise and the jumps there.

    Args:
        model: A `Model` without seasons, regimes, impulses or delays.
        guess: A density for each state, near the equilibrium. It is needed where several
            equilibria are stable, and for a closed population, whose totals it sets.

    Returns:
        An xarray Dataset with these variables.

        - `mean` (state): the densities at which the mean drift vanishes. That is the equilibrium
          without noise, unless the model has jumps that are not compensated.
        - `covariance` (state, other): of each pair of states, in units of density squared.

        Its attribute `decay` is the rate, per unit of time, at which the slowest disturbance dies
        away.

    >>> import jaxpp as pp
    >>> gaussian = pp.linear_noise(pp.Model.from_equations("dx = x(2 − x) dt + 0.1 x dB"))
    >>> round(gaussian["mean"].item(), 6), round(gaussian.covariance.item(), 6)
    (2.0, 0.01)
    """
    import xarray

    _require_one_jacobian(model)
    moments = LocalMoments(model)
    state_count = moments.state_count

    totals = conserved_totals(moments.structure.functions, [moments.values], np.ones(state_count))
    # The variables of the environment have the weight 0 in every total.
    totals = np.pad(totals, [(0, 0), (0, moments.size - state_count)])
    guesses = _guesses(model, guess, has_totals=len(totals) > 0)

    with np.errstate(all="ignore"):  # The search may try densities at which a rate overflows.
        centre = _only_stable_point(moments, guesses, totals)
        noise = moments.covariance(centre.point)
    covariance = centre.stationary_covariance(noise)

    return xarray.Dataset(
        {
            "mean": ("state", centre.point[:state_count]),
            "covariance": (("state", "other"), covariance[:state_count, :state_count]),
        },
        coords={"state": list(model.states), "other": list(model.states)},
        attrs={"decay": -centre.eigenvalues.real.max()},
    )
