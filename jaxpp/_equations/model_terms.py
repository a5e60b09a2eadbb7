"""Sort the terms of a system of equations into the parts of a `Model`.

    dx = (x (r − x) + m) dt + s x dB + c dN

gives the growth r − x, the inflow m, the formula sigma1 = s, and a general jump of the size c.
The parts are still trees here. They become functions in `rate_functions` and `options`, once the
caller knows under which names a run will hold the parameters.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from .._terms.auxiliary import Signed
from .._terms.fluctuations import WhiteNoise
from .._terms.general_jumps import Jump
from .auxiliary import as_model_reads_them, auxiliary_variables, with_auxiliaries_as_parameters
from .distributed import DistributedDelays
from .drift import split_drift
from .edition import Edition
from .functions import JumpRate, Rate
from .noise import ByState, GeneralJump, NoiseTerms
from .printing import Precedence, Printer
from .probing import Probe
from .recipe import Recipe
from .system import System, is_jump
from .tree import Node, constant_value, number, total

_LONGEST_LABEL = 80  # characters of a term in a message


class ModelTerms:
    """The terms of one model.

    Attributes:
        states: The densities, in the model's order.
        auxiliaries: The variables that have equations but are not densities.
        kernels: The distributed delays.
        noise: The noise and jump terms.
        jump_rates: The rates of jumps that the text gives, by the label of their dN.
        drifts: The factor of dt for each state and auxiliary variable.
        rates: The entries of the model's "growth", "inflow" and "noise", one for each state.
            The last list is empty if the model needs no such function.
        delayed_losses: In words, each loss that reads the past and may outweigh the inflow.
    """

    def __init__(self, recipe: Recipe, system: System, edition: Edition) -> None:
        self._recipe = recipe
        self._system = system
        self._show = Printer(system.delays)
        probe = Probe(recipe.params)

        self.auxiliaries = auxiliary_variables(system, recipe.states, recipe.signed, probe)
        self.states = self._states_in_order()
        self._variables = [*self.states, *self.auxiliaries]

        # Messages quote the terms from before their integrals were replaced.
        self._with_integrals = as_model_reads_them(system, self.auxiliaries)
        self.kernels = DistributedDelays(recipe.params, edition)
        equations = {
            variable: self._without_integrals(self._with_integrals[variable])
            for variable in self._variables
        }
        self.jump_rates = {
            label: self.kernels.without_integrals(
                with_auxiliaries_as_parameters(rate, self.auxiliaries)
            )
            for label, rate in system.jump_rates.items()
        }

        varying = [*recipe.varying, *self.auxiliaries, *(recipe.marks or ())]
        self.noise = NoiseTerms(equations, self.states, varying, probe, self.jump_rates)
        self.drifts = {
            variable: total([terms.get("t"), *self.noise.extra_drift[variable]])
            for variable, terms in equations.items()
        }

        self.rates: dict[str, list[Node]] = {"growth": [], "inflow": [], "noise": []}
        self.delayed_losses: list[str] = []
        for state in self.states:
            self._add_rates(state, probe)

    def _states_in_order(self) -> list[str]:
        states = [name for name in self._system.equations if name not in self.auxiliaries]
        named = self._recipe.states
        if named and set(named) != set(states):
            raise ValueError(
                f"species must name each state that has an equation ({', '.join(states)}), "
                f"and no other, but names {', '.join(named)}."
            )
        return list(named) or states

    def _without_integrals(self, terms: Mapping[str, Node]) -> dict[str, Node]:
        return {name: self.kernels.without_integrals(factor) for name, factor in terms.items()}

    def _add_rates(self, state: str, probe: Probe) -> None:
        drift = split_drift(self.drifts[state], state, probe, self._show)
        self.rates["growth"].append(total([drift.growth, *self.noise.extra_growth[state]]))
        self.rates["inflow"].append(drift.inflow or number(0))
        if self.noise.noise_factors:
            self.rates["noise"].append(self.noise.noise_factors.get(state, number(1)))
        if drift.has_delayed_loss:
            self.delayed_losses.append(f"the delayed loss in the equation of {state}")

    def general_expressions(self) -> list[Node]:
        """List the expressions that a run evaluates besides `rates`."""
        factors = [factor for terms in self.noise.general.values() for factor in terms.values()]
        drifts = [self.drifts[name] for name in self.auxiliaries]
        return [*factors, *self.kernels.expressions(), *drifts, *self.jump_rates.values()]

    def rate_functions(self, borrowed: Sequence[str]) -> dict[str, Rate | None]:
        """Return the model's `growth`, `inflow` and `noise`. See `options` for the argument."""
        return {
            kind: Rate(entries, self.states, borrowed) if entries else None
            for kind, entries in self.rates.items()
        }

    def options(
        self, borrowed: Sequence[str], renamed_marks: Sequence[str], starts: Mapping[str, Node]
    ) -> dict[str, Any]:
        """Return the options of `Model` that the equations set.

        An option that holds numbers only adds its forcing here, with 0 for each. The real values
        come from the user's parameters, either directly or through the formulas.

        Args:
            borrowed: The parameters that a run holds with an underscore before their names.
            renamed_marks: The random sizes of which the same is true.
            starts: The values at t = 0 that the text gives.
        """
        options = dict(self.noise.options)
        if self.noise.rate_names:
            has_one_rate = "jump_rate" in self.noise.rate_names.values()
            options["jump_rate"] = 0.0 if has_one_rate else [0.0] * len(self.states)

        renamed = [*borrowed, *renamed_marks]
        if_not_empty = {
            "delays": list(self._system.delays),
            "fluctuations": dict.fromkeys(self.noise.white_parameters, WhiteNoise(0)),
            "diffusion": [
                self._general_term(differential, terms, renamed)
                for differential, terms in self.noise.general.items()
                if not is_jump(differential)
            ],
            "jumps": [
                self._jump(differential, jump, borrowed, renamed)
                for differential, jump in self.noise.general_jumps.items()
            ],
            "signed": {
                name: self._auxiliary(name, starts.get(name), borrowed) for name in self.auxiliaries
            },
            "kernels": self.kernels.option(self.states, borrowed),
        }
        return options | {name: value for name, value in if_not_empty.items() if value}

    def _general_term(self, differential: str, terms: ByState, renamed: Sequence[str]) -> Rate:
        """Return the function that gives this differential's factor in every equation."""
        entries = [terms.get(variable, number(0)) for variable in self._variables]
        labels = []
        for state in self.states:
            factor = self._with_integrals[state].get(differential) or terms.get(state, number(0))
            quoted = self._show.operand(factor, Precedence.PRODUCT)[:_LONGEST_LABEL]
            labels.append(f"the term {quoted} d{differential}")
        return Rate(entries, self.states, renamed, labels)

    def _jump(
        self, differential: str, jump: GeneralJump, borrowed: Sequence[str], renamed: Sequence[str]
    ) -> Jump:
        rate: str | JumpRate
        if jump.has_typed_rate:
            function = Rate([jump.rate], self.states, borrowed)
            rate = JumpRate(function, label=f"the rate of d{differential}")
        else:
            rate = jump.rate.value  # the name of a parameter
        size = self._general_term(differential, jump.sizes, renamed)
        return Jump(size, rate, compensated=jump.compensated)

    def _auxiliary(self, name: str, typed_start: Node | None, borrowed: Sequence[str]) -> Signed:
        start: float | None
        if f"{name}_start" in self._recipe.params:
            start = self._recipe.params[f"{name}_start"]
        elif typed_start is None:
            start = None
        elif typed_start.leaves:
            start = 1.0  # any valid start will do, since a formula replaces it
        else:
            start = constant_value(typed_start)
        drift = Rate([self.drifts[name]], self.states, borrowed)
        return Signed(drift, start, log=name in self._system.logs)
