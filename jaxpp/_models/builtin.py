"""What the three published models share."""

from collections.abc import Mapping
from typing import Any, ClassVar

from .._checks import numeric
from .form import Form
from .model import Model


class BuiltIn(Model):
    """A `Model` whose parameters are all rates >= 0, and may be arrays for the closed forms."""

    _stages: ClassVar[tuple[tuple[str, tuple[str, ...]], ...]]

    def _assemble(
        self, params: Mapping[str, Any], options: Mapping[str, Any], **functions: Any
    ) -> None:
        functions = {"noise": None, "derived": None, **functions}
        form = Form(
            **functions,
            species=self._stages,
            ecology=tuple((name, ()) for name in params),
            nonnegative=True,
        )
        self._build(form, {name: numeric(name, value) for name, value in params.items()}, options)

    def _arguments(self) -> dict[str, Any]:
        """Constructor arguments that are neither parameters nor options."""
        return {}
