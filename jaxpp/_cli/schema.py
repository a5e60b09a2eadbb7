"""The sections and keys of an experiment file, as pydantic models.

A value is checked by the function that checks the same argument in Python, so a file and a program
accept the same values and get the same messages. pydantic adds the place of the key at fault.
"""

import inspect
import re
import unicodedata
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    create_model,
    model_validator,
)

import jaxpp as pp

from .._checks import choice, flag, positive_number, real_array, whole_number
from .._execution.grid import MOST_POINTS
from .._io.typed_toml import PLAIN_SIGNS, Document
from .._studies.save_times import checked_save_times
from .._terms.size_laws import LAWS
from .mistakes import KeyMistake, unknown_key

FORMAT = 1
"""The newest version of the format that this release reads."""

_DECIMAL_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f]")
_LARGEST_SEED = 2**32 - 1
_LARGEST_END = 1e38  # of a range, which must fit a float32


def _unquoted(value: Any) -> Any:
    """Turn each number that stands in quotes, such as "0.5", into a number, at any depth."""
    if isinstance(value, list):
        return [_unquoted(entry) for entry in value]
    if isinstance(value, dict):
        return {key: _unquoted(entry) for key, entry in value.items()}
    if not isinstance(value, str):
        return value
    plain = value.translate(PLAIN_SIGNS)  # Dashes become minus signs, and invisible marks go.
    if not _DECIMAL_NUMBER.fullmatch(plain):
        return value
    is_whole = plain.strip(" +-").isdigit()
    return int(plain) if is_whole else float(plain)


def _checked_by(check: Callable[..., Any], **limits: Any) -> PlainValidator:
    """Make a validator from one of the checks that take an argument's name and its value."""

    def validate(value: Any, info: ValidationInfo) -> Any:
        return check(info.field_name, _unquoted(value), **limits)

    return PlainValidator(validate)


Flag = Annotated[bool | None, _checked_by(flag)]
Positive = Annotated[float | None, _checked_by(positive_number)]
Count = Annotated[int | None, _checked_by(whole_number)]

# The two that follow depend on the model's states and parameters, so the study checks them.
Numbers = Annotated[Any, BeforeValidator(_unquoted)]
Names = Any


class Table(BaseModel):
    """A TOML table with a fixed set of keys."""

    model_config = ConfigDict(extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _suggest_known_keys(cls, table: Any) -> Any:
        """Refuse an unknown key first, since a misspelt key is also a missing one."""
        known = [field.alias or name for name, field in cls.model_fields.items()]
        if not isinstance(table, dict):
            raise ValueError(f"Give a table with keys among {', '.join(known)}, and not {table!r}.")
        for key in table:
            if key not in known and cls.model_config["extra"] == "forbid":
                raise unknown_key(key, known)
        return table

    def given(self) -> dict[str, Any]:
        """Return the keys that the file gives, with their checked values."""
        return {key: value for key, value in self if key in self.model_fields_set}


def _built(constructor: Callable[..., Any], table: Any) -> Any:
    """Call a constructor such as `pp.Seasons` with a table of its arguments.

    The keys that the table may have, and must have, are read from the constructor's signature.
    """
    fields: dict[str, Any] = {}
    for name, parameter in inspect.signature(constructor).parameters.items():
        is_required = parameter.default is parameter.empty
        fields[name] = (Numbers, Field() if is_required else None)
    arguments = create_model(constructor.__name__, __base__=Table, **fields)
    return constructor(**arguments.model_validate(table).given())


def _numbers_or_law(value: Any) -> Any:
    """Read a jump size: numbers, a table with a law and its arguments, or a list of such tables."""
    if isinstance(value, list):
        return [_numbers_or_law(entry) for entry in value]
    if not isinstance(value, dict):
        return _unquoted(value)
    arguments = dict(value)
    # Fixed sizes are written as plain numbers, so a file cannot name their law.
    random_laws = [name for name in LAWS if name != "fixed"]
    law = choice("law", arguments.pop("law", None), random_laws)
    return _built(LAWS[law], arguments)


def _fluctuation(table: Any) -> Any:
    """Read the noise on one parameter, which is white if it has an intensity, and else coloured."""
    is_white = isinstance(table, dict) and "intensity" in table
    return _built(pp.WhiteNoise if is_white else pp.OrnsteinUhlenbeck, table)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


NumbersOrLaw = Annotated[Any, PlainValidator(_numbers_or_law)]
_Impulse = Annotated[Any, PlainValidator(partial(_built, pp.Impulse))]
_Fluctuation = Annotated[Any, PlainValidator(_fluctuation)]


class ModelOptions(Table):
    """The options of a model that are written as tables. Only the model can check other keys.

    Both [model] and a separate file of parameters have these keys.
    """

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Numbers]

    gamma: NumbersOrLaw = None  # the sizes of the jumps
    regimes: Annotated[Any, PlainValidator(partial(_built, pp.Regimes))] = None
    seasons: Annotated[Any, PlainValidator(partial(_built, pp.Seasons))] = None
    impulses: Annotated[list[_Impulse] | None, BeforeValidator(_as_list)] = None
    fluctuations: dict[str, _Fluctuation] | None = None


class ModelSection(ModelOptions):
    """[model]. Its other keys are parameters and options."""

    preset: str | None = None
    type: str | None = None
    equations: str | None = None
    species: Names = None
    params: dict[str, NumbersOrLaw] | None = None


def _end_of_range(name: str, value: Any) -> float:
    end = real_array(name, value)
    if np.ndim(end) or not abs(end) < _LARGEST_END:
        raise ValueError("A range needs one finite number for each of from and to.")
    return float(end)


class Range(Table):
    """An axis of [grid], such as { from = 0, to = 1, count = 11 }."""

    start: Annotated[float, _checked_by(_end_of_range), Field(alias="from")]
    to: Annotated[float, _checked_by(_end_of_range)]
    count: Annotated[int, _checked_by(whole_number, minimum=2, maximum=MOST_POINTS)]
    scale: Annotated[str, _checked_by(choice, known=("linear", "log"))] = "linear"

    def values(self) -> np.ndarray:
        if self.scale == "linear":
            return np.linspace(self.start, self.to, self.count)
        if min(self.start, self.to) <= 0:
            raise ValueError('With scale = "log", from and to must be > 0.')
        return np.geomspace(self.start, self.to, self.count)


def _axis(value: Any) -> Any:
    """Read an axis of [grid], which is a list of values or a `Range`."""
    return Range.model_validate(value).values() if isinstance(value, dict) else _unquoted(value)


class RunSection(Table):
    """[run], which says how to simulate."""

    u0: Numbers = None
    t1: Positive = None
    dt: Positive = None
    tolerance: Positive = None
    paths: Count = None
    burn_in: Annotated[float | None, _checked_by(positive_number, zero=True)] = None
    seed: Annotated[int | None, _checked_by(whole_number, minimum=0, maximum=_LARGEST_SEED)] = None
    scheme: Names = None
    sampler: Names = None  # how the jumps in a step are counted
    extinction_threshold: Numbers = None


# [options] holds the further arguments of the study, so each kind of experiment has its own keys.
# The study's docstring explains them. `kappa` is the bound on the average of x² that the published
# bounds assume, and `check` compares slopes with finite differences.


def _save_times(value: Any) -> list[float]:
    """Check all that can be checked of `save_at` without t1, which is in another table."""
    return checked_save_times(_unquoted(value), t1=np.inf).tolist()


class SimulateOptions(Table):
    save_every: Count = None
    save_at: Annotated[list[float] | None, PlainValidator(_save_times)] = None


class SweepOptions(Table):
    invasion: Names = None
    second_moment: Flag = None
    step_bias: Flag = None
    control_variates: Flag = None


class PhaseDiagramOptions(Table):
    kappa: Positive = None
    step_bias: Flag = None
    control_variates: Flag = None
    persistence: Flag = None
    rate_tolerance: Positive = None
    budget: Positive = None


class SensitivityOptions(Table):
    wrt: Names = None
    of: Names = None
    species: Names = None
    kappa: Positive = None
    variance: Flag = None
    elasticity: Flag = None
    check: Flag = None
    step: Positive = None
    control_variates: Flag = None


class LongRunOptions(Table):
    _FOR_SLOPES: ClassVar = ("variance", "elasticity", "step")

    average: Names = None
    rtol: Positive = None
    budget: Positive = None
    control_variates: Flag = None
    wrt: Names = None
    variance: Flag = None
    elasticity: Flag = None
    step: Positive = None

    @model_validator(mode="after")
    def _slopes_need_wrt(self) -> "LongRunOptions":
        for key in self._FOR_SLOPES:
            if key in self.model_fields_set and self.wrt is None:
                raise KeyMistake(f"{key} is for slopes. Give wrt with it, or leave it out.", key)
        return self


class _ExtinctionOptions(Table):
    wrt: Names = None
    rtol: Positive = None
    budget: Positive = None


class ExtinctionRiskOptions(_ExtinctionOptions):
    by: Numbers = None
    census: Positive = None


class ExtinctionTimeOptions(_ExtinctionOptions):
    quantiles: Numbers = None


EXTINCTION_KINDS = ("extinction_risk", "extinction_time")
"""The kinds of experiment that choose their own steps and paths, from a start and a level."""

EXTINCTION_RUN_KEYS = ("u0", "seed", "extinction_threshold")
"""The keys of [run] that they take."""

OPTIONS: dict[str, type[Table]] = {
    "simulate": SimulateOptions,
    "sweep": SweepOptions,
    "phase_diagram": PhaseDiagramOptions,
    "sensitivity": SensitivityOptions,
    "long_run": LongRunOptions,
    "extinction_risk": ExtinctionRiskOptions,
    "extinction_time": ExtinctionTimeOptions,
}
"""[options], by the kind of experiment."""


def _format(name: str, value: Any) -> int:
    if whole_number(name, value) > FORMAT:
        raise ValueError(
            f"The file has format {value}, but this release reads only up to format {FORMAT}. "
            "Upgrade jaxpp."
        )
    return int(value)


class Version(BaseModel):
    """The one key that is read first, since a later format may have keys that this one lacks."""

    format: Annotated[int, _checked_by(_format)] = FORMAT


def _title(value: Any) -> str:
    if not isinstance(value, str) or _CONTROL_CHARACTER.search(value):
        raise ValueError("title must be text in quotes, without control characters.")
    # macOS may store an accent apart from its letter, which Matplotlib then draws badly.
    return unicodedata.normalize("NFC", " ".join(value.split()))


class ExperimentFile(Table, Version):
    """The whole file. Its options are checked afterwards, once its kind is known."""

    kind: Annotated[str, _checked_by(choice, known=OPTIONS)] = ""
    title: Annotated[str, PlainValidator(_title)] = ""
    model: ModelSection = ModelSection.model_construct()
    run: RunSection = RunSection.model_construct()
    grid: dict[str, Annotated[Any, PlainValidator(_axis)]] = {}
    options: dict[str, Any] = {}

    @model_validator(mode="after")
    def _kind_fits_grid(self) -> "ExperimentFile":
        """Fill in a missing kind, and refuse a grid that would be ignored or is missing."""
        has_grid = "grid" in self.model_fields_set
        self.kind = self.kind or ("sweep" if has_grid else "simulate")
        if self.kind == "simulate" and has_grid:
            message = 'kind = "simulate" would ignore the grid. Use kind = "sweep", or drop [grid].'
            raise KeyMistake(message, "kind", "grid")
        if self.kind in ("sweep", "phase_diagram") and not self.grid:
            message = f'kind = "{self.kind}" needs a [grid] section, such as sigma1 = [0.1, 0.5].'
            raise KeyMistake(message, "kind", "grid")
        return self


_Schema = TypeVar("_Schema", bound=BaseModel)


def validated(document: Document, schema: type[_Schema], section: str = "") -> _Schema:
    """Check the file, or one section of it, and report the first mistake with its line."""
    try:
        return schema.model_validate(document.data.get(section, {}) if section else document.data)
    except ValidationError as error:
        mistake = error.errors()[0]

    # `place` is the path to the faulty key, such as ("grid", "sigma1", "count"). pydantic also
    # gives positions within lists, as numbers, but those have no line of their own to name.
    place = tuple(key for key in (section, *mistake["loc"]) if key and isinstance(key, str))
    cause = mistake.get("ctx", {}).get("error")
    if cause is not None:  # One of our own checks has failed.
        message = str(cause)
    elif mistake["type"] == "missing":
        *_, table, key = place
        message = f"{table} needs the key {key}."
    else:  # The value has the wrong type. pydantic words that as "Input should be a ...".
        expected = mistake["msg"].removeprefix("Input ").replace("valid dictionary", "table")
        message = f"{place[-1]} {expected}, but got {mistake['input']!r}."

    keys = [(*place, key) for key in cause.keys] if isinstance(cause, KeyMistake) else [place]
    # The message says "in [section]", unless the key stands at the top of the file.
    outermost_key, *inner_keys = keys[0]
    raise document.error(message, section=outermost_key if inner_keys else "", keys=keys)
