"""The parameters of a run, in each regime and with all that follows from them.

Before the loop, the user's values are completed by the products and powers that the rates derive
from them, and by each term's constants. A model that switches between regimes has one such set for
each regime, and a step picks from them.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.structure import ModelStructure
from .._terms.forcing import Values
from .._tracing.interpreter import evaluate
from .._tracing.rates import STACKED_PARAMETERS
from .derivatives import guard_derivative
from .rate_program import unflatten_wide


class ParameterSets:
    """The complete parameters in every regime.

    Attributes:
        values: The user's values, as arrays of floats.
        by_regime: The complete set for each regime, with the starting regime's first.
        first: That first set, which is the only one if the model has no regimes.
        varying: The names of the entries that may change from step to step.
    """

    def __init__(self, structure: ModelStructure, values: Values, noise_step: Array) -> None:
        """Complete the values. `noise_step` is the length of the steps in which noise is drawn."""
        self._structure = structure
        self._rates = structure.rates

        guarded = {name: guard_derivative(structure, name, value) for name, value in values.items()}
        self.values = {
            name: jnp.asarray(value, float) for name, value in structure.packed(guarded).items()
        }
        self.by_regime = [
            self._completed(variant, noise_step) for variant in structure.variants(self.values)
        ]
        self.first = self.by_regime[0]

        # An entry that no regime changes is the very same object in every set.
        self._switched = [
            name
            for name, value in self.first.items()
            if any(p[name] is not value for p in self.by_regime)
        ]
        fluctuating = set(structure.declared("varies"))
        self._derived_fluctuate = bool(fluctuating & self._rates.derivation_inputs)
        self.varying = frozenset([*self._switched, *fluctuating, *self._rates.past])
        if self._derived_fluctuate:
            self.varying |= frozenset(self._rates.derived)

    def _with_derived(self, p: Values) -> dict[str, Any]:
        """Add the parameters that the rates derive from others, each as a `Wide` number."""
        rates = self._rates
        if not rates.derived:
            return dict(p)
        inputs = [p.get(name, jnp.zeros(())) for name in rates.parameter_names]
        outputs = [jnp.asarray(part) for part in evaluate(rates.derivation_program(), inputs)]
        return {**p, **dict(zip(rates.derived, unflatten_wide(outputs), strict=True))}

    def _completed(self, values: Values, noise_step: Array) -> Values:
        """Complete the values of one regime."""
        structure = self._structure
        p = self._with_derived(structure.packed(values))
        for name, value in p.items():
            if isinstance(value, np.generic):
                p[name] = jnp.asarray(value, float)

        # The rates and the terms of a large model read their parameters from arrays.
        if self._rates.stack:
            names = self._rates.entries(STACKED_PARAMETERS)
            p[STACKED_PARAMETERS] = jnp.array([p.get(name, 0.0) for name in names], float)
        if structure.columns.in_arrays:
            entries_by_array = defaultdict(list)
            for parameter in structure.per_state_parameters:
                entries_by_array[parameter.column].append(values[parameter.name])
            p |= {name: jnp.stack(entries) for name, entries in entries_by_array.items()}

        column_names = structure.states[: self._rates.columns]
        for term in structure.terms:
            p |= term.constants(p, column_names, noise_step)
        return p

    def renewed(self, p: Values) -> Values:
        """Work out the derived parameters again, after a term has changed some others in p."""
        return self._with_derived(p) if self._derived_fluctuate else p

    def in_regime(self, draws: Sequence[Any]) -> Values:
        """Return the parameters of the regime that was drawn.

        Args:
            draws: Each term's draws, for one substep or for all those of a block. For a block,
                each entry that the regimes change comes back with the substeps on its first axis.
        """
        if len(self.by_regime) == 1:
            return self.first
        regime, _ = draws[0]  # The term that switches regimes is always the first.

        def pick(*cases: Array) -> Array:
            which = regime.reshape(regime.shape + (1,) * np.ndim(cases[0]))
            return lax.select_n(*jnp.broadcast_arrays(which, *cases))

        picked = {
            name: jax.tree.map(pick, *(p[name] for p in self.by_regime)) for name in self._switched
        }
        return {**self.first, **picked}
