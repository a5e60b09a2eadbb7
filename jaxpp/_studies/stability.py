"""Judge the local stability of an equilibrium from the model's linearisation about it.

Without delays, a small deviation v from the equilibrium follows v' = J v, where J is the Jacobian
of the drift. It dies away if every eigenvalue of J has a negative real part.

With the delays τ_d it follows v'(t) = A v(t) + Σ_d B_d v(t − τ_d). The part of the eigenvalues is
then played by the roots λ of the characteristic equation

    det(λ I − A − Σ_d B_d exp(−λ τ_d)) = 0.

There are infinitely many roots, of which the rightmost decide. We find them by the pseudospectral
method of Breda, Maset and Vermiglio (2005), "Pseudospectral differencing methods for characteristic
roots of delay differential equations".
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.model import Model, structure_of, values_of

# The real part of an eigenvalue counts as 0 if it is within the sum of two margins. The first is a
# fraction of the eigenvalue's own modulus, and allows for the error of the equilibrium. The second
# is a fraction of the largest modulus, and allows for the rounding of float64.
_EQUILIBRIUM_MARGIN = 1e-8
_ROUNDING_MARGIN = 1e-13

# The past is represented by its values at some nodes. A root λ needs about |λ| τ of them, and a few
# more to be accurate. The cost of the eigenvalues grows as the cube of nodes × states, so that
# product is capped; but even a model with very many states keeps a few nodes.
_SPARE_NODES = 16
_LARGEST_MATRIX = 1500
_FEWEST_NODES = 8
# The bound on |λ| τ is widened by this factor, so that a root which lies right on it is kept.
_BOUND_MARGIN = 1.01
_ROOTS_PER_STATE = 2  # enough to report a complex pair for each


def stability_of(eigenvalues: np.ndarray) -> str:
    """Return "stable", "unstable", or "undecided" if the largest real part cannot be told from 0.

    Each eigenvalue is judged on its own time scale, so that the decay of a slow state is not taken
    for 0 because another state is fast.
    """
    moduli = abs(eigenvalues)
    margins = _EQUILIBRIUM_MARGIN * moduli + _ROUNDING_MARGIN * moduli.max()
    if np.any(eigenvalues.real > margins):
        return "unstable"
    if np.all(eigenvalues.real < -margins):
        return "stable"
    return "undecided"


def characteristic_roots(model: Model, u: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Return the Jacobian's eigenvalues, or with delays the rightmost characteristic roots.

    Args:
        model: The model, with one number for each parameter.
        u: Its equilibrium, (states,).
        jacobian: The Jacobian of the drift when the past moves with the present, which is
            A + Σ_d B_d, (states, states).
    """
    structure = structure_of(model)
    values = structure.variants(values_of(model))[0]
    delays = np.array([values[name] for name in structure.rates.source.delays])
    if not delays.any():
        return np.linalg.eigvals(jacobian)

    rates = structure.rates
    parameters = rates.with_derived(values)
    parameter_values = [parameters[name] for name in rates.names]
    time = 0.0

    def drift(past: Array) -> Array:
        outputs = rates.delayed(*u, time, *parameter_values, *past.ravel())
        growth, inflow, _noise = jnp.array(outputs, float).reshape(3, len(u))
        return u * growth + inflow

    past_at_rest = jnp.tile(u, (len(delays), 1))
    past_jacobians = np.asarray(jax.jacfwd(drift)(past_at_rest))
    present_jacobian = jacobian - past_jacobians.sum(axis=1)
    return _rightmost_roots(present_jacobian, past_jacobians, delays)


def _rightmost_roots(
    present_jacobian: np.ndarray, past_jacobians: np.ndarray, delays: np.ndarray
) -> np.ndarray:
    """Solve the characteristic equation by collocation, and return the roots from right to left.

    The state of a delay equation is its history over the longest delay. We replace that history by
    a polynomial through Chebyshev's points. The equation then becomes a linear system of ordinary
    ones for the values at those points, whose eigenvalues approximate the roots.

    Args:
        present_jacobian: A, (states, states).
        past_jacobians: The matrices B_d, (states, delays, states).
        delays: The τ_d, (delays,).
    """
    from scipy.interpolate import BarycentricInterpolator

    states = len(present_jacobian)
    longest_delay = delays.max()

    # A root with Re λ >= 0 has a modulus of at most the spectral radius of |A| + Σ_d |B_d|.
    majorant = abs(present_jacobian) + abs(past_jacobians).sum(axis=1)
    root_bound = abs(np.linalg.eigvals(majorant)).max() * longest_delay  # on |λ| τ

    # The nodes are times in units of the longest delay, from the present at 0 back to −1.
    node_count = int(min(_SPARE_NODES + root_bound, _LARGEST_MATRIX / states + _FEWEST_NODES))
    nodes = (np.cos(np.linspace(0, np.pi, node_count)) - 1) / 2
    lagrange_basis = BarycentricInterpolator(nodes, np.eye(node_count))

    # At a past node the history only slides along, so it changes as the polynomial's slope.
    system = np.kron(lagrange_basis.derivative(nodes) / longest_delay, np.eye(states))

    # At the first node, the present, it follows the delay equation instead.
    weights_at_delays = lagrange_basis(-delays / longest_delay)  # (delays, nodes)
    delayed_terms = np.einsum("idj,dk->ikj", past_jacobians, weights_at_delays)
    system[:states] = delayed_terms.reshape(states, -1)
    system[:states, :states] += present_jacobian

    # An eigenvalue that oscillates faster than the nodes resolve is an artefact of the method.
    roots = np.linalg.eigvals(system)
    is_resolved = abs(roots) * longest_delay <= _BOUND_MARGIN * root_bound + node_count / 2
    roots = roots[is_resolved]
    return roots[np.argsort(-roots.real)][: _ROOTS_PER_STATE * states]
