"""The mean and the covariance of a model's change over a short time, in float64 on the host.

These are the drift and the diffusion matrix of its Fokker–Planck equation, with jumps taken to the
second order. A *point* holds the model's densities, then its signed variables, and then the
deviations of its coloured noises.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from .._model.model import Model, structure_of, unchecked_copy, values_of
from .._terms.brownian import Brownian
from .._terms.coloured_noise import ColouredNoise
from .._terms.forcing import Values
from .._terms.general import GeneralTerms
from .._terms.proportional_jumps import ProportionalJumps
from .._terms.white_noise import ParameterWhiteNoise
from .._tracing import host_rates
from .._tracing.rates import Rates

# Near the cube root of a float64's precision, where a central difference is most accurate.
_RELATIVE_STEP = 1e-5
# A density of 0 has no size of its own, so it takes this fraction of the largest one's.
_SIZE_OF_ABSENT = 1e-4


class _Terms(NamedTuple):
    """Each coordinate's terms under some rates. Both arrays are (coordinates, columns)."""

    drift: np.ndarray
    noise: np.ndarray  # the factor of σ dB


class _JumpKinds(NamedTuple):
    """The jumps of one Poisson process. A law of sizes enters by the nodes of its quadrature."""

    rates: np.ndarray  # (kinds,)
    sizes: np.ndarray  # (coordinates, kinds)
    compensated: bool


def mean_field(model: Model) -> Model:
    """A model whose drift holds the mean effect of any jumps at varying rates.

    Its equilibria are good guesses for the points at which `LocalMoments.mean` vanishes.
    """
    structure = structure_of(model)
    if not structure.forcing(GeneralTerms).varying:
        return model
    quiet = model.deterministic()
    return unchecked_copy(
        quiet, values_of(model), replace(structure_of(quiet), traced=structure.mean_rates)
    )


class LocalMoments:
    """The moments of one model's change, per unit of time, as functions of the point."""

    def __init__(self, model: Model) -> None:
        self.structure = structure_of(model)
        self.values = self.structure.variants(values_of(model))[0]
        self.general = self.structure.forcing(GeneralTerms)
        self.coloured = self.structure.forcing(ColouredNoise).processes

        self.state_count = len(self.structure.states)
        first_deviation = self.state_count + len(self.general.lines)
        self.size = first_deviation + len(self.coloured)
        self.is_density = np.arange(self.size) < self.state_count
        self._signed = slice(self.state_count, first_deviation)
        self._deviations = slice(first_deviation, self.size)

    def point_at(self, densities: np.ndarray) -> np.ndarray:
        """The point with these densities, and with the environment at its usual values."""
        signed = [
            np.log(self.values[variable.name]) if variable.log else self.values[variable.name]
            for variable in self.general.lines
        ]
        return np.concatenate([densities, signed, np.zeros(len(self.coloured))])

    def units(self, point: np.ndarray) -> np.ndarray:
        """A positive size for each coordinate, against which to measure a change in it."""
        largest_density = point[self.is_density].max() or 1
        density_units = np.where(point > 0, point, _SIZE_OF_ABSENT * largest_density)
        return np.where(self.is_density, density_units, 1 + abs(point))

    def _parameters(self, point: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters as the rates see them, with the environment of this point."""
        parameters = dict(self.values)
        for variable, value in zip(self.general.lines, point[self._signed], strict=True):
            parameters[variable.name] = variable.value(value, np)
        for process, deviation in zip(self.coloured, point[self._deviations], strict=True):
            usual = parameters[process.name]
            varied = usual * np.exp(deviation) if process.log else usual + deviation
            parameters[process.name] = varied
        return parameters

    def _terms(
        self, rates: Rates, point: np.ndarray, parameters: Values, columns: int = 1
    ) -> _Terms:
        """Evaluate the rates. A parameter may be an array, with one value for each column."""
        # A general term's rates have places for the signed variables, which they never read.
        inputs = np.ones((len(rates.states), columns))
        inputs[: self.state_count] = point[: self.state_count, None]
        derived = host_rates.derived_values(rates, parameters)
        growth, inflow, noise = host_rates.plain_rates(rates, inputs, 0.0, parameters, derived)

        # At a density of 0 a rate per head may be infinite, but it acts on nobody.
        drift = np.where(inputs > 0, inputs * growth, 0) + inflow
        noise = np.where(inputs > 0, inputs * noise, 0)
        padding = [(0, self.size - len(inputs)), (0, 0)]
        return _Terms(drift=np.pad(drift, padding), noise=np.pad(noise, padding))

    def _general_rates(self, point: np.ndarray, parameters: Values) -> np.ndarray:
        """The rate of each general jump at this point."""
        if self.general.varying:
            return self.general.varying.event_rates(parameters, point[: self.state_count])
        return np.array([parameters[clock.rate] for clock in self.general.clocks])

    def _jumps(self, point: np.ndarray, parameters: Values) -> Iterator[_JumpKinds]:
        proportional = self.structure.forcing(ProportionalJumps)
        kinds = (
            proportional.jumps
            and proportional.generator_part(parameters, self.structure.states).jumps
        )
        if kinds:
            kind_rates, log_factors = zip(*kinds, strict=True)
            sizes = np.zeros((self.size, len(kinds)))
            sizes[self.is_density] = point[self.is_density, None] * np.expm1(log_factors).T
            yield _JumpKinds(np.array(kind_rates), sizes, proportional.compensated)

        rates = self._general_rates(point, parameters)
        for clock, rate, column in zip(self.general.clocks, rates, self.general.sizes, strict=True):
            marks = [
                mark for mark in self.general.marks if mark.name in column.rates.used_parameters
            ]
            if len({mark.stream for mark in marks}) > 1:
                raise ValueError(
                    "model has a jump with several independent marks. Keep one to each."
                )
            at_nodes = dict(parameters)
            weights = np.ones(1)
            for mark in marks:  # They come from one draw, and so share their weights.
                with jax.enable_x64(True):
                    at_nodes[mark.name], weights = jax.device_get(mark.nodes(parameters))
            sizes = self._terms(column.rates, point, at_nodes, len(weights)).drift
            yield _JumpKinds(rate * weights, sizes, clock.compensated)

    def mean(self, point: np.ndarray) -> np.ndarray:
        """The mean change of each coordinate, (coordinates,)."""
        parameters = self._parameters(point)
        change = self._terms(self.structure.rates, point, parameters).drift[:, 0]
        if self.general.drift:
            change += self._terms(self.general.drift, point, parameters).drift[:, 0]
        for jumps in self._jumps(point, parameters):
            if not jumps.compensated:
                change += jumps.sizes @ jumps.rates
        speeds = np.array([parameters[f"{process.name}_speed"] for process in self.coloured])
        change[self._deviations] -= speeds * point[self._deviations]
        return change

    def covariance(self, point: np.ndarray) -> np.ndarray:
        """The covariance of the changes, (coordinates, coordinates)."""
        parameters = self._parameters(point)
        states = slice(self.state_count)

        # Demographic and coloured noises each act on one coordinate.
        variances = np.zeros(self.size)
        for i in range(self.state_count):
            variances[i] = parameters.get(f"demographic{i + 1}", 0) * point[i]
        variances[self._deviations] = [
            parameters[f"{process.name}_volatility"] ** 2 for process in self.coloured
        ]
        covariance = np.diag(variances)

        terms = self._terms(self.structure.rates, point, parameters)
        brownian = self.structure.forcing(Brownian).generator_part(
            parameters, self.structure.states
        )
        factors = terms.noise[states, 0]
        covariance[states, states] += brownian.covariance * np.outer(factors, factors)

        for noise in self.general.noises:
            column = self._terms(noise.rates, point, parameters).drift
            covariance += column @ column.T

        # The drift is linear in a parameter with white noise, so a unit step gives its slope.
        for name in self.structure.forcing(ParameterWhiteNoise).names:
            raised = self._terms(
                self.structure.rates, point, parameters | {name: parameters[name] + 1}
            )
            column = parameters[f"{name}_intensity"] * (raised.drift - terms.drift)
            covariance += column @ column.T

        for jumps in self._jumps(point, parameters):
            covariance += (jumps.sizes * jumps.rates) @ jumps.sizes.T
        return covariance

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """The derivative of `mean`, by central differences, or one-sided ones at a density of 0."""
        steps = np.diag(_RELATIVE_STEP * self.units(point))
        is_absent = self.is_density & (point == 0)
        columns = []
        for i, step in enumerate(steps):
            high = point + step
            low = point if is_absent[i] else point - step
            columns.append((self.mean(high) - self.mean(low)) / (high[i] - low[i]))
        return np.transpose(columns)
