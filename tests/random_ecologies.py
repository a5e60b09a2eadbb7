"""Draw a random model from all that jaxpp offers, and write it down in several equivalent ways.

Every number is a parameter with known dimensions, so that the same model can be had in other units.
Each rate is an expression that both the equation reader and Python understand.
"""

import dataclasses
import re
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxpp as pp


class Quantity(NamedTuple):
    """A number whose unit is time**of_time * density**of_density."""

    value: float
    of_time: float = 0
    of_density: float = 0

    def in_units(self, units):
        return self.value * units.time**self.of_time * units.density**self.of_density


class Units(NamedTuple):
    """The factors by which all times and all densities are multiplied."""

    time: float = 1.0
    density: float = 1.0


OWN_UNITS = Units()

# Each is the catch of one predator, divided by the prey's density.
RESPONSES = {
    "linear": "b",
    "Holling II": "b/(1 + m*x)",
    "Holling III": "b*m*x/(1 + (m*x)**2)",
    "Beddington-DeAngelis": "b/(1 + m*x + m*{predator})",
    "Crowley-Martin": "b/((1 + m*x)*(1 + m*{predator}))",
    "ratio-dependent": "b/(m*x + m*{predator})",
}
COMMUNITIES = ["one species", "competitors", "predator", "staged predator", "chemostat"]
JUMPS = ["none", "fixed", "uniform", "lognormal", "beta", "discrete"]
FORCINGS = [
    "none",
    "correlation",
    "seasons",
    "regimes",
    "impulses",
    "delay",
    "coloured noise",
    "white noise",
    "demographic noise",
]


@dataclasses.dataclass
class Ecology:
    """A model with du = (u growth + inflow) dt + noise. The prey x comes first, and grows at r."""

    description: str
    growth: dict[str, str]
    inflow: dict[str, str]
    species: dict[str, list[str]]
    quantities: dict[str, Quantity]
    sigma: dict[str, float]
    gamma: dict[str, float]
    jumps: str
    jump_rate: float
    compensated: bool
    forcing: str

    @property
    def states(self):
        return [state for stages in self.species.values() for state in stages]

    def start(self, units=OWN_UNITS):
        return dict.fromkeys(self.states, 0.5 * units.density)

    def reordered(self):
        species = {name: stages[::-1] for name, stages in reversed(self.species.items())}
        return dataclasses.replace(self, species=species)

    def with_bystander(self):
        """With a species that feeds on the prey's waste, and that no other equation reads."""
        return dataclasses.replace(
            self,
            growth=self.growth | {"w": "-q"},
            inflow=self.inflow | {"w": "q*x"},
            species=self.species | {"bystander": ["w"]},
            quantities=self.quantities | {"q": Quantity(0.7, -1)},
        )

    def _parameters(self, units):
        names = set(re.findall(r"\w+", " ".join([*self.growth.values(), *self.inflow.values()])))
        return {name: x.in_units(units) for name, x in self.quantities.items() if name in names}

    def _per_state(self, values, factor=1.0):
        return np.array([factor * values.get(state, 0.0) for state in self.states])

    def _jump_law(self):
        sizes = self._per_state(self.gamma)
        low, high = np.minimum(2 * sizes, 0), np.maximum(2 * sizes, 0)
        return {
            "fixed": lambda: sizes,
            "uniform": lambda: pp.Uniform(low, high),
            "lognormal": lambda: pp.LogNormal(sizes, abs(sizes) / 2),
            "beta": lambda: pp.Beta(2, 3, low, high),
            "discrete": lambda: pp.Discrete([sizes / 2, 2 * sizes], [0.7, 0.3]),
        }[self.jumps]()

    def _forcing_options(self, units):
        rate = 1 / units.time
        r = self.quantities["r"].in_units(units)
        is_prey = self._per_state({"x": 1.0})
        is_noisy = self._per_state(self.sigma) > 0
        correlation = np.where(np.eye(len(is_noisy)), 1, 0.4 * np.outer(is_noisy, is_noisy))
        switches = np.array([[0, 0.4], [0.9, 0]]) * rate
        return {
            "correlation": {"correlation": correlation},
            "regimes": {"regimes": pp.Regimes([{}, {"r": 0.4 * r}], switches)},
            "impulses": {"impulses": pp.Impulse(3 * units.time, harvest=0.3 * is_prey)},
            "coloured noise": {"fluctuations": {"r": pp.OrnsteinUhlenbeck(rate, 0.3 * rate**1.5)}},
            "white noise": {"fluctuations": {"r": pp.WhiteNoise(0.2 * rate**0.5)}},
            "demographic noise": {"demographic": 0.5 * is_prey * units.density * rate},
        }.get(self.forcing, {})

    def _options(self, units):
        options = {"sigma": self._per_state(self.sigma, units.time**-0.5)}
        if self.jumps != "none":
            options["gamma"] = self._jump_law()
            options["jump_rate"] = self.jump_rate / units.time
            options["compensated"] = self.compensated
        return options | self._forcing_options(units)

    def as_text(self, units=OWN_UNITS):
        lines = []
        for state in self.states:
            growth = self.growth[state].replace("past.tau[prey]", "x(t - tau)")
            inflow = f" + {self.inflow[state]}" if state in self.inflow else ""
            lines.append(f"{state}' = {state}*({growth}){inflow}")
        model = pp.Model.from_equations("\n".join(lines), self._parameters(units), self.species)
        return model.replace(**self._options(units))

    def as_functions(self):
        parameters = self._parameters(OWN_UNITS)

        def evaluate(expressions, u, p, t=None, past=None):
            names = {name: getattr(p, name) for name in parameters}
            names |= dict(zip(self.states, u, strict=True))
            names |= {"t": t, "sin": jnp.sin, "past": past, "prey": self.states.index("x")}
            return [eval(expressions.get(state, "0.0"), names) for state in self.states]

        def growth(u, p, t):
            return evaluate(self.growth, u, p, t)

        def delayed_growth(u, p, *, past):
            return evaluate(self.growth, u, p, past=past)

        has_delay = self.forcing == "delay"
        return pp.Model(
            delayed_growth if has_delay else growth,
            lambda u, p: evaluate(self.inflow, u, p),
            species=self.species,
            params=parameters,
            **({"delays": "tau"} if has_delay else {}),
            **self._options(OWN_UNITS),
        )


def _community(kind, prey_growth, response):
    """The growth rates, the inflows and the species of a community of this kind."""
    adult = "z" if kind == "staged predator" else "y"
    catch = RESPONSES[response].format(predator=adult)
    eaten = f"{prey_growth} - {adult}*{catch}"
    two_species = {"prey": ["x"], "other": ["y"]}
    if kind == "one species":
        return {"x": prey_growth}, {}, {"prey": ["x"]}
    if kind == "competitors":
        return {"x": f"{prey_growth} - c*y", "y": "g - a*y - c*x"}, {}, two_species
    if kind == "staged predator":
        growth = {"x": eaten, "y": "-g - d", "z": "-d"}
        inflow = {"y": f"k*x*z*{catch}", "z": "g*y"}
        return growth, inflow, {"prey": ["x"], "other": ["y", "z"]}
    growth = {"x": eaten, "y": f"k*x*{catch} - d - c*y/4"}
    return growth, {"x": "s"} if kind == "chemostat" else {}, two_species


def draw_ecology(seed):
    random = np.random.default_rng(seed)
    kind, response, jumps, forcing = (
        str(random.choice(list(choices))) for choices in (COMMUNITIES, RESPONSES, JUMPS, FORCINGS)
    )
    birth = "r*(1 + 0.5*sin(omega*t))" if forcing == "seasons" else "r"
    crowding = "a*past.tau[prey]" if forcing == "delay" else "a*x"
    growth, inflow, species = _community(kind, f"{birth} - {crowding}", response)

    def rate(low, high, of_density=0):
        return Quantity(random.uniform(low, high), -1, of_density)

    quantities = {
        "r": rate(0.4, 1.5),
        "g": rate(0.4, 1.5),
        "d": rate(0.1, 0.6),
        "a": rate(0.5, 1.5, of_density=-1),
        "b": rate(0.5, 2.0, of_density=-1),
        "c": rate(0.2, 1.0, of_density=-1),
        "s": rate(0.1, 0.5, of_density=1),
        "omega": rate(0.5, 3.0),
        "tau": Quantity(random.uniform(0.2, 0.8), of_time=1),
        "m": Quantity(random.uniform(0.3, 1.5), of_density=-1),
        "k": Quantity(random.uniform(0.4, 1.0)),
    }
    return Ecology(
        description=f"{kind}, {response} response, jumps: {jumps}, forcing: {forcing}",
        growth=growth,
        inflow=inflow,
        species=species,
        quantities=quantities,
        sigma={state: random.uniform(0.05, 0.5) for state in growth},
        gamma={state: random.uniform(-0.25, 0.2) for state in growth},
        jumps=jumps,
        jump_rate=random.uniform(0.2, 1.5),
        compensated=bool(random.integers(2)),
        forcing=forcing,
    )
