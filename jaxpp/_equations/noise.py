"""Give each noise or jump term of the equations to the part of a `Model` that simulates it best.

Any term can be simulated as a *general* one, through `diffusion=` or `jumps=`. But the usual forms
have faster and more accurate schemes of their own. In the equation of x, the first state:

    term                                       becomes
    s x dB                                     sigma1 = s; states that share a dB are correlated
    √(δ x) dB                                  demographic1 = δ
    g dB, in no other equation, g = 0 at x = 0 sigma1 = 1 and noise = g/x
    x g dB, in every equation with that dB     white noise added to the growth
    c x dN or c x dÑ, at a constant rate       gamma1 = c
    anything else                              a general term

Here dB is a Brownian increment in Itô's sense, dN counts the jumps of a Poisson process of rate λ,
and dÑ = dN − λ dt is its compensated form. The *label* of dN₂ or dÑ₂ is "2".
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .._model.spellings import name_key
from .drift import divide, per_head
from .probing import Probe
from .system import Terms, is_compensated, is_jump, label_of
from .tree import Node, factors, inverse, negative, number, parameter, product, total

ByState = dict[str, Node]
"""The factor of one differential in each equation that has it."""


class GeneralJump(NamedTuple):
    """A Poisson process whose jumps are general terms.

    Attributes:
        rate: A parameter, or the expression that the text gives for the rate.
        has_typed_rate: Whether it is such an expression, typed by the user.
        compensated: Whether every equation has it as dÑ.
        sizes: How much a jump adds to each variable.
    """

    rate: Node
    has_typed_rate: bool
    compensated: bool
    sizes: ByState


class NoiseTerms:
    """The noise and jump terms of one model, sorted by how they are simulated.

    Args:
        equations: Those of the states and of any auxiliary variables.
        states: The states, in the model's order.
        varying: The names in `p` that change during a run.
        probe: Evaluates terms, and holds the user's parameters.
        typed_rates: The rates of jumps that the text gives, by the label of their dN.

    Attributes:
        formulas: The expression for each of the forcings' parameters that is set, such as sigma1.
        options: The options of `Model` that those need, such as `correlation` and `clocks`.
        noise_factors: By state, the entries of the model's function `noise` that are not 1.
        extra_growth: By state, terms to add to its growth per head.
        extra_drift: By variable, terms to add to its drift.
        white_parameters: The hidden parameters that carry white noise into the growth.
        rate_names: For each state with a proportional jump, the parameter that is the jump's rate.
        general: The general terms, by their differential.
        general_jumps: The jumps among them, with the terms in dN₁ and dÑ₁ joined into one process.
    """

    def __init__(
        self,
        equations: Mapping[str, Terms],
        states: Sequence[str],
        varying: Collection[str],
        probe: Probe,
        typed_rates: Mapping[str, Node],
    ) -> None:
        self._states = states
        self._varying = varying
        self._probe = probe
        self._typed_rates = typed_rates

        self.formulas: dict[str, Node] = {}
        self.options: dict[str, Any] = {}
        self.noise_factors: ByState = {}
        self.extra_growth: dict[str, list[Node]] = defaultdict(list)
        self.extra_drift: dict[str, list[Node]] = defaultdict(list)
        self.white_parameters: list[str] = []
        self.rate_names: dict[str, str] = {}
        self.general: dict[str, ByState] = {}
        self.general_jumps: dict[str, GeneralJump] = {}

        jumps: dict[str, ByState] = defaultdict(dict)
        motions: dict[str, ByState] = defaultdict(dict)
        for variable, terms in equations.items():
            for differential, factor in terms.items():
                if is_jump(differential):
                    jumps[differential][variable] = factor
                elif differential != "t":
                    motions[differential][variable] = factor

        if not self._take_proportional_jumps(jumps):
            self.general |= jumps
            self._join_general_jumps(jumps)
        self._sort_motions(motions)

    def _numbered(self, stem: str, state: str) -> str:
        """Name a state's parameter as the forcings do: sigma2 for the second state."""
        return f"{stem}{self._states.index(state) + 1}"

    def _coefficient(self, factor: Node, state: str) -> Node | None:
        """Return c if the factor is c times the state, and c is constant during a run."""
        # factor = quotient · state + remainder, where a part that is absent is None.
        quotient, remainder = divide(factor, state)
        if quotient is None or remainder or quotient.symbols("state", "past", "time"):
            return None
        return None if quotient.symbols("param").intersection(self._varying) else quotient

    # Brownian motions

    def _sort_motions(self, motions: Mapping[str, ByState]) -> None:
        # Each state has one sigma, so the proportional noises get the first claim on it.
        sharing_states = []
        remaining = {}
        for differential, terms in motions.items():
            if not terms.keys() <= set(self._states):  # it moves an auxiliary variable
                self.general[differential] = terms
            elif self._take_proportional_noise(terms):
                sharing_states.append(set(terms))
            else:
                remaining[differential] = terms
        if any(len(group) > 1 for group in sharing_states):
            self._correlate(sharing_states)

        for differential, terms in remaining.items():
            if not self._take_vanishing_noise(differential, terms):
                self.general[differential] = terms

    def _take_proportional_noise(self, terms: ByState) -> bool:
        """Take a motion whose every term is s x dB, if those states' sigmas are still free."""
        sigmas = {}
        for state, factor in terms.items():
            name = self._numbered("sigma", state)
            coefficient = self._coefficient(factor, state)
            if coefficient is None or name in self.formulas:
                return False
            sigmas[name] = coefficient
        self.formulas |= sigmas
        return True

    def _correlate(self, sharing_states: Sequence[set[str]]) -> None:
        """Give the correlation 1 to each pair of states that share a motion, and 0 to the rest."""
        # The option only creates the parameters rho1_2 and so on. The formulas give their values.
        self.options["correlation"] = np.eye(len(self._states)).tolist()
        for (i, first), (j, second) in combinations(enumerate(self._states, start=1), 2):
            is_shared = any({first, second} <= group for group in sharing_states)
            self.formulas[f"rho{i}_{j}"] = number(1 if is_shared else 0)

    def _take_vanishing_noise(self, differential: str, terms: ByState) -> bool:
        """Take a motion whose term in each state's equation vanishes with that state."""
        if not all(self._probe.vanishes(factor, state) for state, factor in terms.items()):
            return False
        if len(terms) == 1:
            ((state, factor),) = terms.items()
            if self._take_demographic_noise(state, factor) or self._take_own_noise(state, factor):
                return True
        return self._take_white_noise(differential, terms)

    def _take_demographic_noise(self, state: str, factor: Node) -> bool:
        """Take a term √(δ x) dB, if the state has no demographic noise yet."""
        name = self._numbered("demographic", state)
        delta = self._coefficient(_square(factor), state)
        if delta is None or name in self.formulas:
            return False
        self.formulas[name] = delta
        # The option only creates the parameters. The formula gives the value.
        self.options["demographic"] = 0.0
        return True

    def _take_own_noise(self, state: str, factor: Node) -> bool:
        """Write the term as sigma · x · noise, if the state's sigma is still free."""
        name = self._numbered("sigma", state)
        if name in self.formulas:
            return False
        # If the term has a factor of that very name, it stays an ordinary parameter.
        parts = factors(factor)
        sigma = next((part for part in parts if part.is_parameter(name)), None)
        if sigma:
            parts.remove(sigma)
        # `factors` has left out any minus sign.
        rest = negative(product(parts)) if factor.kind == "neg" else product(parts)
        self.formulas[name] = sigma or number(1)
        self.noise_factors[state] = per_head(rest, state)
        return True

    def _take_white_noise(self, differential: str, terms: ByState) -> bool:
        """Write x g dB as x g ξ dt, where the hidden parameter ξ is 0 plus unit white noise."""
        per_head_factors = {}
        for state, factor in terms.items():
            quotient, remainder = divide(factor, state)
            if quotient is None or remainder:
                return False
            per_head_factors[state] = quotient

        name = f"_d{differential}"
        self.white_parameters.append(name)
        self.formulas[name] = number(0)
        self.formulas[f"{name}_intensity"] = number(1)
        for state, quotient in per_head_factors.items():
            offset_in_text = terms[state].at
            self.extra_growth[state].append(product([parameter(name, offset_in_text), quotient]))
        return True

    # Jumps

    def _take_proportional_jumps(self, jumps: Mapping[str, ByState]) -> bool:
        """Take all the jumps as `gamma=`, or else none of them.

        That needs each state to have at most one jump, of a constant times itself. The states must
        share one Poisson process, or each have its own.
        """
        # The scheme for proportional jumps counts them ahead, so their rates must be constant.
        # `name_key` drops underscores, so this finds every spelling of jump_rate.
        if self._typed_rates or any(
            name_key(name).startswith("jumprate") for name in self._varying
        ):
            return False

        sizes: ByState = {}
        differential_of: dict[str, str] = {}
        for differential, terms in jumps.items():
            for state, factor in terms.items():
                size = self._coefficient(factor, state) if state in self._states else None
                if size is None or state in sizes:
                    return False
                sizes[state] = size
                differential_of[state] = differential

        process_count = len(set(map(label_of, jumps)))
        if 1 < process_count < len(sizes):
            return False
        rate_names = self._proportional_rate_names(differential_of, process_count)
        if rate_names is None:
            return False

        self.rate_names = rate_names
        self.formulas |= {self._numbered("gamma", state): size for state, size in sizes.items()}
        if not jumps:
            return True
        self.options["clocks"] = "separate" if process_count > 1 else "shared"
        self.options["compensated"] = all(map(is_compensated, jumps))
        if not self.options["compensated"]:
            # The option holds for all states, so any dÑ = dN − λ dt gets its −λ dt by hand.
            for state, differential in differential_of.items():
                if is_compensated(differential):
                    mean_effect = product([parameter(rate_names[state]), sizes[state]])
                    self.extra_growth[state].append(negative(mean_effect))
        return True

    def _proportional_rate_names(
        self, differential_of: Mapping[str, str], process_count: int
    ) -> dict[str, str] | None:
        """Name the rate of each state's jumps. Return None if the text numbers them otherwise.

        The forcing numbers its rates by state, and the text by process. If dN₂ stands in the first
        equation, the two would mean different things by jump_rate2.
        """
        params = self._probe.params
        has_one_rate = "jump_rate" in params or process_count == 1
        names = {}
        for state, differential in differential_of.items():
            names[state] = "jump_rate" if has_one_rate else self._numbered("jump_rate", state)
            label = label_of(differential)
            name_in_text = f"jump_rate{label}"
            # A numbered process has a rate of its own if the user gave one, or if none is shared.
            has_own_rate = label.isdigit() and (name_in_text in params or not has_one_rate)
            if has_own_rate and name_in_text != names[state]:
                return None
        return names

    def _join_general_jumps(self, jumps: Mapping[str, ByState]) -> None:
        """Make one process of the terms in dN and dÑ that share a label."""
        labels = dict.fromkeys(map(label_of, jumps))
        for label in labels:
            rate = self._general_rate(label, is_only_process=len(labels) == 1)
            plain = jumps.get(f"N{label}", {})
            compensated = jumps.get(f"Ñ{label}", {})
            sizes = {
                variable: total([plain.get(variable), compensated.get(variable)])
                for variable in plain | compensated
            }
            differential = f"N{label}" if plain else f"Ñ{label}"
            self.general_jumps[differential] = GeneralJump(
                rate, has_typed_rate=label in self._typed_rates, compensated=not plain, sizes=sizes
            )
            if plain:
                # The process as a whole is not compensated, so each dÑ gets its −λ dt by hand.
                for variable, size in compensated.items():
                    self.extra_drift[variable].append(negative(product([rate, size])))

    def _general_rate(self, label: str, is_only_process: bool) -> Node:
        """Return a process's rate: the text's expression, its own parameter, or the shared one."""
        if label in self._typed_rates:
            return self._typed_rates[label]
        own_name = f"jump_rate{label}"
        spellings = {name_key(name): name for name in self._probe.params}
        if name_key(own_name) in spellings:
            return parameter(spellings[name_key(own_name)])
        has_one_rate = is_only_process or "jump_rate" in self._probe.params
        return parameter("jump_rate" if has_one_rate else own_name)


def _square(node: Node) -> Node:
    """Square a product factor by factor, so that s √x gives s s x, with no root left."""
    return product(map(_squared_factor, factors(node)))


def _squared_factor(factor: Node) -> Node:
    is_root = factor.is_call_of("sqrt") or (factor.kind == "pow" and factor.args[1].is_number(0.5))
    if is_root:
        return factor.args[0]
    if factor.kind == "inv":
        return inverse(_squared_factor(factor.args[0]))
    return product([factor, factor])
