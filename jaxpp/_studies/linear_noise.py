"""`linear_noise`: the Gaussian law of small fluctuations about a stable equilibrium."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import is_traced, per_state
from .._model.model import Model, default_start, structure_of, values_of
from .._tracing.conservation import conserved_totals
from .._tracing.scales import natural_scales
from .equilibria import equilibria, keeping_totals, stability_of
from .local_moments import LocalMoments, mean_field

if TYPE_CHECKING:
    from xarray import Dataset

_AT_REST = 1e-10  # A point is at rest if a relative change this small would cancel its drift.
_SAME_POINT = 1e-6  # Two equilibria are one if they differ by less, relative to their size.


def _with_fed_states(moments: LocalMoments, guess: np.ndarray) -> np.ndarray:
    """Give a positive start to each state that is 0 in the guess, but that something feeds."""
    scales = moments.point_at(natural_scales(moments.structure.mean_rates, moments.values))
    point = guess
    for _ in range(moments.state_count):  # One state may feed the next along a chain.
        is_fed = moments.is_density & (point == 0) & (moments.mean(point) > 0)
        point = np.where(is_fed, scales, point)
    return point


def _rest_point(moments: LocalMoments, guess: np.ndarray, totals: np.ndarray) -> np.ndarray | None:
    """The point near the guess at which the mean drift vanishes, or None if none is found.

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

    # A state that was given a start can stand for its total, but adds nothing to the amount.
    amounts = np.where(guess == start, guess, np.finfo(float).tiny)

    def point_of(shift: np.ndarray) -> np.ndarray:
        """Densities move by factors, which keeps them positive, and the rest by steps."""
        return np.where(moments.is_density, start * np.exp(shift), start + start_units * shift)

    def imbalance(shift: np.ndarray) -> np.ndarray:
        """The drift is taken per head, or else every density of 0 would attract the search."""
        point = point_of(shift)
        growth = moments.mean(point) / np.where(moments.is_density, point, 1)
        return np.where(is_absent, shift, keeping_totals(growth, totals, point, amounts, np))

    def response(shift: np.ndarray) -> np.ndarray:
        """How fast each imbalance changes with the shifts, which sets its scale."""
        return abs(np.atleast_2d(approx_fprime(shift, imbalance))).sum(axis=1)

    # Each equation is divided by its own size, so that a slow state counts as much as a fast one.
    no_shift = np.zeros(len(start))
    sizes = response(no_shift) + abs(imbalance(no_shift))
    if not np.isfinite(sizes).all():
        return None
    sizes = np.where(sizes > 0, sizes, 1)

    precision = np.finfo(float).eps
    shift = least_squares(
        lambda shift: imbalance(shift) / sizes, no_shift, xtol=precision, ftol=None, gtol=precision
    ).x
    is_at_rest = np.all(abs(imbalance(shift)) <= _AT_REST * response(shift))
    return point_of(shift) if is_at_rest else None


class _Linearisation:
    """The model about a rest point, in the directions that change no conserved total.

    Each coordinate is measured against its own size, so that the model's units play no part.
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
        """Solve Lyapunov's equation J C + C Jᵀ + Q = 0, where Q is `noise`."""
        from scipy.linalg import solve_continuous_lyapunov

        noise_in_basis = self._to_basis @ noise @ self._to_basis.T
        covariance = solve_continuous_lyapunov(self.jacobian, -noise_in_basis)
        covariance = self._from_basis @ covariance @ self._from_basis.T
        return (covariance + covariance.T) / 2


def _guesses(model: Model, guess: Any, has_totals: bool) -> list[np.ndarray]:
    """The densities from which to search: the user's, or else every equilibrium without noise."""
    if guess is None and has_totals:
        guess = default_start(model)
        if guess is None:
            raise ValueError(
                "model conserves a total, on which its equilibrium depends. Give guess."
            )
    if guess is None:
        structure = structure_of(model)
        scales = natural_scales(structure.mean_rates, structure.variants(values_of(model))[0])
        return [*(equilibrium.u for equilibrium in equilibria(mean_field(model))), scales]

    densities = np.array(per_state("guess", guess, model.states), float)
    if not np.all(np.isfinite(densities) & (densities >= 0)):
        raise ValueError(f"guess must be finite and >= 0, but got {guess!r}.")
    return [densities]


def _stable_point(
    moments: LocalMoments, guesses: list[np.ndarray], totals: np.ndarray
) -> _Linearisation:
    """The one stable rest point to which the guesses lead. None, or several, are refused."""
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
            "No stable equilibrium was found, so there is no Gaussian about one. Give another "
            "guess, or use stationary_density."
        )
    if len(stable) > 1:
        listed = " and ".join(_in_brackets(x.point[moments.is_density]) for x in stable)
        raise ValueError(f"model has several stable equilibria, {listed}. Choose one with guess.")
    return stable[0]


def _in_brackets(densities: np.ndarray) -> str:
    return "(" + ", ".join(f"{density:.4g}" for density in densities) + ")"


def _refuse(model: Model) -> None:
    structure = structure_of(model)
    changes = any(x.reads_time for x in structure.functions) or any(
        x.traits.switches or x.traits.events for x in structure.active
    )
    if changes or structure.rates.past:
        raise ValueError(
            "model has seasons, regimes, impulses or delays, so no one Jacobian describes it. Use "
            "stationary_density or stationary_covariance."
        )
    if is_traced(model) or any(map(np.ndim, values_of(model).values())):
        raise ValueError("linear_noise takes one concrete model, with a number for each parameter.")


def linear_noise(model: Model, guess: Any = None) -> "Dataset":
    """The linear noise approximation: the Gaussian whose covariance solves Lyapunov's equation.

    It holds for small noise. The centre is where the mean drift vanishes, so it is the equilibrium
    without noise, unless jumps are not compensated. Nothing is simulated.

    Args:
        model: a `Model` without seasons, regimes, impulses or delays.
        guess: (states,), near the equilibrium. It is needed where several are stable, and for a
            closed population, whose totals it sets.

    Returns:
        `mean` (state) and `covariance` (state, other). `attrs` has the slowest `decay` rate.

    >>> import jaxpp as pp
    >>> found = pp.linear_noise(pp.Model.from_equations("dx = x(2 − x) dt + 0.1 x dB"))
    >>> round(found["mean"].item(), 6), round(found.covariance.item(), 6)
    (2.0, 0.01)
    """
    import xarray

    _refuse(model)
    moments = LocalMoments(model)
    count = moments.state_count
    totals = conserved_totals(moments.structure.functions, [moments.values], np.ones(count))
    totals = np.pad(totals, [(0, 0), (0, moments.size - count)])
    guesses = _guesses(model, guess, has_totals=len(totals) > 0)

    with np.errstate(all="ignore"):  # The search may try densities at which a rate overflows.
        centre = _stable_point(moments, guesses, totals)
        noise = moments.covariance(centre.point)
    covariance = centre.stationary_covariance(noise)

    return xarray.Dataset(
        {
            "mean": ("state", centre.point[:count]),
            "covariance": (("state", "other"), covariance[:count, :count]),
        },
        coords={"state": list(model.states), "other": list(model.states)},
        attrs={"decay": -centre.eigenvalues.real.max()},
    )
