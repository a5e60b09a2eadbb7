"""Reduce a simulation's large results on the device that holds them, to send back small ones.

A path's saved points are many, and a study needs only a few sums over them. How to take the sums is
often known only after a pilot run. If it were part of the job, the solver's loop would have to be
compiled once more. So a request may carry a `Reduction`, which has small programs of its own. They
compile quickly, and serve every shape of batch, since they see one group of paths at a time.
"""

from functools import cached_property, lru_cache
from typing import Any, Protocol

import jax
import numpy as np
from jax.stages import Compiled, Wrapped

from .batches import Job, PyTree
from .compiling import compiled
from .run import Run
from .xla_options import ProgramKind, can_be_tuned

_MOST_PROGRAMS_IN_MEMORY = 512


@lru_cache(_MOST_PROGRAMS_IN_MEMORY)
def _slot(key: tuple[object, ...]) -> list[Compiled]:
    """Return the list that holds the program for this key. It is empty until that is compiled."""
    return []


class Reducer:
    """Runs small programs on one device, in float64 whatever JAX's setting is.

    Attributes:
        job: What was computed from each path.
        run: The run of which every request is a variation.
        device: Where the programs run.
    """

    def __init__(self, job: Job, run: Run, device: jax.Device) -> None:
        self.job = job
        self.run = run
        self.device = device

    @cached_property
    def _can_be_tuned(self) -> bool:
        return can_be_tuned(self.job, self.run)

    def __call__(
        self, function: Wrapped, static: tuple[Any, ...], *arguments: PyTree, quick: bool = True
    ) -> PyTree:
        """Call a jitted function, and leave its results on the device.

        Args:
            function: A function under `jax.jit`.
            static: Its static arguments, which come first.
            arguments: Its other arguments.
            quick: Whether to compile sooner. Heavy arithmetic then runs several times as slowly.
        """
        kind = ProgramKind(tuned=self._can_be_tuned, quick=quick and self._can_be_tuned)
        leaves, tree = jax.tree.flatten(arguments)
        types = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        # `compiled` would find the program too, but takes longer for that than most calls take.
        key: tuple[object, ...] = (function, static, tree, types, self.device, kind)
        slot = _slot(key)
        with jax.enable_x64(True):
            if not slot:
                examples = jax.device_put(arguments, self.device)
                slot.append(compiled(function, static, examples, self.device, kind))
            return slot[0](*arguments)


class Reduction(Protocol):
    """Makes the results of one group of paths small.

    It is sent to an executor's workers, and its numbers identify it in a study's journal. So it is
    a NamedTuple of plain numbers and arrays, and finds the model's functions in the `Reducer`.
    """

    @property
    def steps(self) -> int:
        """The time steps that would cost as much as reducing one path does. Budgets count them."""

    def __call__(self, results: PyTree, reducer: Reducer, /) -> PyTree:
        """Return a pytree of arrays. A request's groups are joined along their first axes."""
