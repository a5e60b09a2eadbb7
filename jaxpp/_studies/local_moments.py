"""The mean and the covariance of a model's change over a short time, in float64 on the host.

Over a short time dt, a point X changes by dX, with E[dX] = a(X) dt and Cov[dX] = Q(X) dt. These are
the first two Kramers–Moyal coefficients, and so the drift and the diffusion matrix of the model's
Fokker–Planck equation. For a drift f, Brownian noises with the coefficients g_j, and jumps of the
sizes s_k at the rates λ_k,

    a = f + Σ_k λ_k s_k,        Q = Σ_j g_j g_jᵀ + Σ_k λ_k s_k s_kᵀ,

where the sum in a leaves out the jumps that are compensated.

A *point* has three kinds of coordinates, in this order:

1. the densities of the states;
2. the auxiliary variables, such as a growth rate with an equation of its own, which may be
   negative;
3. for each parameter with coloured noise, its deviation from its usual value.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._model.model import Model, structure_of, unchecked_copy, values_of
from .._terms.brownian import Brownian
from .._terms.coloured_noise import ColouredNoise
from .._terms.forcing import Values
from .._terms.general import GeneralTerms
from .._terms.jump_processes import JumpOutcomes, JumpProcess
from .._terms.white_noise import ParameterWhiteNoise
from .._tracing import host_rates
from .._tracing.rates import Rates

# Near the cube root of a float64's precision, where a central difference is most accurate.
_RELATIVE_STEP = 1e-5
# A density of 0 has no size of its own, so it takes this fraction of the largest one's.
_SIZE_OF_ABSENT = 1e-4


class _Terms(NamedTuple):
    """The values of some rate functions at a point. Both arrays are (coordinates, 1).

    Besides the model's own rates, each general noise has rate functions of the same form. Their
    `drift` is then the coefficient of that noise.
    """

    drift: np.ndarray  # u · growth + inflow
    noise: np.ndarray  # the factor that multiplies σ dB


def mean_field(model: Model) -> Model:
    """Return a model whose drift includes the mean effect of any jumps whose rates vary.

    Its equilibria are good guesses for the points at which `LocalMoments.mean` vanishes.
    """
    structure = structure_of(model)
    if not structure.has_varying_jump_rates:
        return model
    noiseless = model.deterministic()
    with_mean_rates = replace(structure_of(noiseless), traced=structure.mean_rates)
    return unchecked_copy(noiseless, values_of(model), with_mean_rates)


class LocalMoments:
    """The moments of one model's change, per unit of time, as functions of the point.

    Attributes:
        structure: The model without its numbers.
        values: Its parameters by name.
        state_count: The number of densities in a point.
        size: The number of all its coordinates.
        is_density: Which coordinates are densities, (coordinates,).
    """

    def __init__(self, model: Model) -> None:
        self.structure = structure_of(model)
        self.values = self.structure.variants(values_of(model))[0]
        self._general = self.structure.forcing(GeneralTerms)
        self._coloured = self.structure.forcing(ColouredNoise).processes
        self._jump_processes = self.structure.jump_processes

        self.state_count = len(self.structure.states)
        first_deviation = self.state_count + len(self._general.auxiliaries)
        self.size = first_deviation + len(self._coloured)
        self.is_density = np.arange(self.size) < self.state_count
        self._auxiliary = slice(self.state_count, first_deviation)
        self._deviations = slice(first_deviation, self.size)

    def point_at(self, densities: np.ndarray) -> np.ndarray:
        """Return the point with these densities, and with the environment at its usual values."""
        auxiliary = [
            np.log(self.values[variable.name]) if variable.log else self.values[variable.name]
            for variable in self._general.auxiliaries
        ]
        return np.concatenate([densities, auxiliary, np.zeros(len(self._coloured))])

    def units(self, point: np.ndarray) -> np.ndarray:
        """Return a positive size for each coordinate, against which to measure a change in it."""
        largest_density = point[self.is_density].max() or 1
        density_units = np.where(point > 0, point, _SIZE_OF_ABSENT * largest_density)
        return np.where(self.is_density, density_units, 1 + abs(point))

    def _parameters(self, point: np.ndarray) -> dict[str, np.ndarray]:
        """Return the parameters as the rates see them, with the environment of this point."""
        parameters = dict(self.values)
        for variable, value in zip(self._general.auxiliaries, point[self._auxiliary], strict=True):
            parameters[variable.name] = variable.value(value, np)
        for process, deviation in zip(self._coloured, point[self._deviations], strict=True):
            usual = parameters[process.name]
            varied = usual * np.exp(deviation) if process.log else usual + deviation
            parameters[process.name] = varied
        return parameters

    def _terms(self, rates: Rates, point: np.ndarray, parameters: Values) -> _Terms:
        """Evaluate the rates at a point."""
        # A general term's rates have places for the auxiliary variables, which they never read.
        inputs = np.ones((len(rates.states), 1))
        inputs[: self.state_count] = point[: self.state_count, None]
        derived = host_rates.derived_values(rates, parameters)
        growth, inflow, noise = host_rates.plain_rates(rates, inputs, 0.0, parameters, derived)

        # At a density of 0 a rate per head may be infinite, but it acts on nobody.
        drift = np.where(inputs > 0, inputs * growth, 0) + inflow
        noise = np.where(inputs > 0, inputs * noise, 0)
        padding = [(0, self.size - len(inputs)), (0, 0)]
        return _Terms(drift=np.pad(drift, padding), noise=np.pad(noise, padding))

    def _jump_outcomes(
        self, process: JumpProcess, point: np.ndarray, parameters: Values
    ) -> JumpOutcomes:
        """Return the jumps that a process can make from this point, with all its coordinates."""
        rates, changes = process.outcomes(parameters, point[: self.state_count])
        return JumpOutcomes(rates, np.pad(changes, [(0, self.size - len(changes)), (0, 0)]))

    def mean(self, point: np.ndarray) -> np.ndarray:
        """Return a, the mean change of each coordinate, (coordinates,)."""
        parameters = self._parameters(point)
        change = self._terms(self.structure.rates, point, parameters).drift[:, 0]
        if self._general.drift:
            change += self._terms(self._general.drift, point, parameters).drift[:, 0]
        for process in self._jump_processes:
            if not process.compensated:
                rates, sizes = self._jump_outcomes(process, point, parameters)
                change += sizes @ rates

        # A coloured noise is an Ornstein–Uhlenbeck process, which is drawn back to 0.
        speeds = np.array([parameters[f"{process.name}_speed"] for process in self._coloured])
        change[self._deviations] -= speeds * point[self._deviations]
        return change

    def covariance(self, point: np.ndarray) -> np.ndarray:
        """Return Q, the covariance of the changes, (coordinates, coordinates)."""
        parameters = self._parameters(point)
        states = slice(self.state_count)

        # Demographic and coloured noises each act on one coordinate.
        variances = np.zeros(self.size)
        for i in range(self.state_count):
            variances[i] = parameters.get(f"demographic{i + 1}", 0) * point[i]
        variances[self._deviations] = [
            parameters[f"{process.name}_volatility"] ** 2 for process in self._coloured
        ]
        covariance = np.diag(variances)

        # The noises σ_i dB_i of the states may be correlated.
        terms = self._terms(self.structure.rates, point, parameters)
        brownian_term = self.structure.forcing(Brownian)
        brownian = brownian_term.generator_part(parameters, self.structure.states)
        factors = terms.noise[states, 0]
        covariance[states, states] += brownian.covariance * np.outer(factors, factors)

        # Each general noise is one Brownian motion, with a coefficient in every equation.
        for noise in self._general.noises:
            column = self._terms(noise.rates, point, parameters).drift
            covariance += column @ column.T

        # The drift is linear in a parameter with white noise, so a unit step gives its slope.
        for name in self.structure.forcing(ParameterWhiteNoise).names:
            raised_parameters = parameters | {name: parameters[name] + 1}
            raised = self._terms(self.structure.rates, point, raised_parameters)
            column = parameters[f"{name}_intensity"] * (raised.drift - terms.drift)
            covariance += column @ column.T

        for process in self._jump_processes:
            rates, sizes = self._jump_outcomes(process, point, parameters)
            covariance += (sizes * rates) @ sizes.T
        return covariance

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """Return the derivative of `mean`, (coordinates, coordinates), by central differences.

        At a density of 0 the difference is one-sided, since the rates may be undefined below it.
        """
        steps = np.diag(_RELATIVE_STEP * self.units(point))
        is_absent = self.is_density & (point == 0)
        columns = []
        for i, step in enumerate(steps):
            high = point + step
            low = point if is_absent[i] else point - step
            columns.append((self.mean(high) - self.mean(low)) / (high[i] - low[i]))
        return np.transpose(columns)
