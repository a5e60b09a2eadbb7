"""Give `out=` to a public call that is known by its arguments alone, such as `verdict`.

A study over a grid records the run that it makes (resuming.py). The calls here have no one run, so
their record is the call itself:

- `kind`: the name of the function;
- `model`: the model's record;
- `arguments`: each argument that bears on the result and does not have its default value;
- `dtype` and `revision`: the precision, and the solver's rules.

While such a call runs, its simulations go to a journal, from which a second call resumes. The
finished file also holds the warnings that came with the result, so that reading it gives them too.
"""

import inspect
import json
from collections.abc import Callable, Mapping
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced, labels_of, per_state, recording_warnings, warn
from .._equations.averages import expression_of
from .._model.model import Model, structure_of, values_of
from .._solver.plan import REVISION
from . import result_files
from .checkpoints import Checkpoint
from .out_file import OutFile, out_file
from .run_record import Settings, as_json, describe_model

if TYPE_CHECKING:
    from xarray import Dataset

UNRECORDED_ARGUMENTS = ("model", "out", "overwrite", "progress", "executor")
"""The model has its own record, and the others do not bear on the result."""

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _as_plain(name: str, value: Any) -> Any:
    """Return an argument in JSON's types, so that a tuple, a list and an array are all the same."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Mapping):
        return {str(label): _as_plain(name, entry) for label, entry in value.items()}
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    if isinstance(value, list | tuple):
        return [_as_plain(name, entry) for entry in value]
    if not hasattr(value, "__array__") and not isinstance(value, int | float | str):
        raise ValueError(f"{name} must consist of numbers or names, but got {value!r}.")

    entries = np.asarray(value).tolist()
    labels = labels_of(value)
    return _as_plain(name, entries if labels is None else dict(zip(labels, entries, strict=True)))


def _describe_argument(model: Model, name: str, value: Any) -> Any:
    """Return the record of one argument of a call."""
    if value is None:
        return None
    if name == "u0":
        value = per_state("u0", value, model.states)
    elif isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    elif name == "average":  # This is a formula or a function, whose long-run mean is wanted.
        return expression_of(model, value).record()
    return _as_plain(name, value)


def _describe_call(kind: str, call: inspect.BoundArguments) -> Settings:
    """Return the record of a call. It leaves defaults out, so a later release can add arguments."""
    model = call.arguments["model"]
    structure_of(model)  # This refuses anything that is not a model.
    for name, value in values_of(model).items():
        if np.ndim(value):
            raise ValueError(f"{name} has shape {np.shape(value)}, but {kind} takes one number.")

    arguments = {}
    for name, value in call.arguments.items():
        if name in UNRECORDED_ARGUMENTS:
            continue
        record = _describe_argument(model, name, value)
        default = call.signature.parameters[name].default
        if default is not inspect.Parameter.empty and record == _as_plain(name, default):
            continue
        arguments[name] = record
    if arguments.get("seed") == 0:  # A seed that is left out is 0.
        del arguments["seed"]

    return {
        "kind": kind,
        "model": describe_model(model),
        "arguments": arguments,
        "dtype": jnp.result_type(float).name,
        "revision": REVISION,
    }


def _with_record(result: "Dataset", settings: Settings) -> "Dataset":
    """Add the call's record to the result's attributes. Any that it has already are kept."""
    return result.assign_attrs(result_files.record_attributes(settings) | result.attrs)


def _refuse_if_traced(tree: Any) -> None:
    if is_traced(tree):
        raise ValueError(
            "out cannot be used under jit, vmap or grad, where a call writes no file. Leave it "
            "out, and pass the result to save afterwards."
        )


def _run_or_read(run: Callable[[], Any], settings: Settings, out: OutFile) -> Any:
    """Return the call's result: from the file if it is there, and else by running or resuming."""
    has_run = False

    def compute() -> "Dataset":
        nonlocal has_run
        has_run = True
        with recording_warnings() as messages:
            result = run()
        _refuse_if_traced(result)
        stored = _with_record(result_files.as_dataset(result), settings)
        return stored.assign_attrs(warnings=as_json(messages))

    stored = Checkpoint(out, settings, jax.process_index()).read_or_compute(compute)
    if not has_run:
        for message in json.loads(stored.attrs.get("warnings", "[]")):
            warn(message)
    return result_files.from_dataset(stored, out.path)


def stores_its_result(study: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a public call, and serve its arguments `out` and `overwrite` on its behalf.

    The call must be a deterministic function of its arguments, and must return a Dataset or a
    `storable` class. If it is given a `grid`, it is left to store its result itself. Any
    `grid`, `out` and `overwrite` must be keyword-only arguments.
    """
    signature = inspect.signature(study)

    @wraps(study)
    def stored_study(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Any:
        def run() -> Any:
            return study(*arguments, **options)

        try:
            call = signature.bind(*arguments, **options)
        except TypeError:
            return run()  # Python's own message names the function.
        if options.get("grid") is not None:
            return run()

        out = out_file(options.get("out"), options.get("overwrite", False))
        if out is not None:
            _refuse_if_traced(list(call.arguments.values()))
            return _run_or_read(run, _describe_call(study.__name__, call), out)

        result = run()
        if hasattr(result, "data_vars"):  # A Dataset can say how it was made, for `rerun`.
            result = _with_record(result, _describe_call(study.__name__, call))
        return result

    return stored_study
