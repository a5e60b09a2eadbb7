"""What a model keeps of the equations from which it was built, to show them and to store them.

A model runs on its rate functions and forcings alone. If a front end has made those from something
that a person can read, it hands the model a `ModelSource`, which the model never looks into.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any, Self

from jax.typing import ArrayLike

from .._terms.forcing import Record, Values


class ModelSource(ABC):
    """The equations of a model. A source is hashable, and equal ones describe the same model."""

    @abstractmethod
    def equations(self, *, latex: bool = False, with_noise: bool = True) -> list[str]:
        """Return one line for each equation, as it was understood.

        In LaTeX each line has an & before its equals sign, for an aligned environment.
        """

    @abstractmethod
    def start(self, states: Sequence[str], values: Values) -> list[ArrayLike] | None:
        """Return the density of each state at t = 0, or None unless the source gives them all."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """Return all that is needed to build the model again, in JSON's types."""

    @abstractmethod
    def restored(self, record: Record) -> Self:
        """Return a copy that gives this stored record, if the two mean the same; else itself."""

    @property
    @abstractmethod
    def parameter_names(self) -> Collection[str]:
        """The parameters that the user gave with the equations."""

    @property
    @abstractmethod
    def delayed_losses(self) -> Sequence[str]:
        """In words, each delayed loss that can take a density below 0."""

    @property
    @abstractmethod
    def has_default_species(self) -> bool:
        """Whether each state counts as a species only because the user has named no species."""
