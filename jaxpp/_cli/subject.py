"""Find the model that `jaxpp analyze` is asked about, and the settings that come with it.

The command's argument names a preset, a file of equations, a whole manuscript, an experiment file
or a stored result.
"""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jaxpp as pp

from .._checks import per_state, positive_number
from .._estimators.starts import default_start
from .._execution.grid import Grid
from .._io.result_files import read_dataset
from .._io.run_record import restore_model, run_arguments
from .._io.text_files import read_equations
from .._io.typed_toml import has_lambda, spell
from .experiment import read_experiment
from .latex_document import LatexDocument
from .manuscript import ModelBuilder, find_model
from .missing_dt import with_dt
from .parameter_files import START, UserParameters, read_parameters
from .study import refuse_absurd

# A result may come from anyone, so it can set only what says how to simulate.
_STORED_SETTINGS = "u0 t1 dt burn_in paths key scheme sampler extinction_threshold".split()
_PATHS_OF_A_PRESET = 400


class SubjectArguments(NamedTuple):
    """The arguments of the command that say what to analyse.

    Attributes:
        source: The name of a preset, or the path of a file.
        labels: The values of --label, which pick the model's displays in a manuscript.
        parameter_file: The file of --params.
        assignments: The values of --set, such as "sigma1=0.8".
        overrides: Those of --t1, --dt, --paths and --seed that were given, by name.
    """

    source: str
    labels: Sequence[str] = ()
    parameter_file: Path | None = None
    assignments: Sequence[str] = ()
    overrides: Mapping[str, float] = {}

    def parameters(self, own_lambda: bool) -> UserParameters:
        return read_parameters(self.parameter_file, self.assignments, own_lambda)


class Subject(NamedTuple):
    """What is to be analysed.

    Attributes:
        model: The model.
        run: The arguments that say how to simulate it. The studies choose any that are missing.
        note: What the user should be told about which part of their file this is.
        risk_options: The times `by` and the `census`, if the file is about a risk of extinction.
    """

    model: pp.Model
    run: dict[str, Any]
    note: str = ""
    risk_options: Mapping[str, Any] = {}


def read_subject(arguments: SubjectArguments) -> Subject:
    """Read the preset or the file, and apply the command line's changes to it."""
    path = Path(arguments.source)
    suffix = path.suffix.lower()
    if arguments.labels and suffix != ".tex":
        raise ValueError("--label picks a display of a .tex file. Leave it out here.")

    if suffix in (".tex", ".txt"):
        subject = _from_equations(path, arguments)
    elif suffix == ".nc":
        subject = _with_changes(_from_result(arguments.source), arguments)
    elif suffix == ".toml" or path.is_file():
        subject = _from_experiment(path, arguments)
    else:
        subject = _with_changes(_from_preset(arguments.source), arguments)

    run = {**subject.run, **arguments.overrides}
    if "seed" in run:
        run.pop("key", None)  # A result stores its random key, which --seed replaces.
    return subject._replace(run=run)


def _from_equations(path: Path, arguments: SubjectArguments) -> Subject:
    """Read a file of equations, or find them in a manuscript."""
    # What a λ among the parameters stands for depends on the equations, which we have yet to find.
    by_own_lambda = {own_lambda: arguments.parameters(own_lambda) for own_lambda in (True, False)}

    def build(equations: str) -> pp.Model:
        params, species, options = by_own_lambda[has_lambda(equations)]
        params = {name: value for name, value in params.items() if not name.startswith(START)}
        params = _with_intensities_for_variances(params, equations)
        return pp.Model.from_equations(equations, params, species, **options)

    document = LatexDocument(path) if path.suffix.lower() == ".tex" else None
    try:
        if document and (document.is_manuscript or arguments.labels):
            model, note = find_model(document, arguments.labels, build)
        else:
            model = _build_from_whole_file(path, build)
            note = ""
    except ValueError as error:
        if "params" not in str(error):
            raise
        raise ValueError(
            f"{error}\nHere, params are given as --set NAME=NUMBER, or in a file with --params."
        ) from None

    starts = {
        name.removeprefix(START): value
        for name, value in by_own_lambda[True].params.items()
        if name.startswith(START)
    }
    if not starts:
        return Subject(model, {}, note)
    usual_start = map(float, default_start(model, None, natural=True))
    return Subject(model, {"u0": dict(zip(model.states, usual_start, strict=True)) | starts}, note)


def _with_intensities_for_variances(params: dict[str, Any], equations: str) -> dict[str, Any]:
    """Replace each σ² by its σ, which is what the equations have. Many papers list the squares."""
    replaced = dict(params)
    for name in params:
        intensity = name.removesuffix("_sq")
        is_variance = name.startswith("sigma") and name != intensity
        if not is_variance or name in equations:  # The equations may use this very name.
            continue
        if intensity in params:
            raise ValueError(f"Both {intensity} and its square were given. Keep one of them.")
        replaced[intensity] = positive_number(name, replaced.pop(name), zero=True) ** 0.5
    return replaced


def _build_from_whole_file(path: Path, build: ModelBuilder) -> pp.Model:
    equations = read_equations(path)
    try:
        return build(equations)
    except ValueError as error:
        raise ValueError(f"{path}, {str(error).removeprefix('equations, ')}") from None


def _with_changes(subject: Subject, arguments: SubjectArguments) -> Subject:
    """Change the parameters, options and start of a model that has all its numbers already."""
    model = subject.model
    # The model may know a parameter by a Greek letter, which the user's names have spelt out.
    names_in_model = {spell(name, own_lambda=True): name for name in model.parameters}
    own_lambda = has_lambda(model.equations or "") or "λ" in names_in_model.values()
    params, species, options = arguments.parameters(own_lambda)
    if species is not None:
        raise ValueError(
            f"{arguments.parameter_file} names species, but those of {arguments.source} are fixed. "
            "Leave them out."
        )
    changes = {names_in_model.get(name, name): value for name, value in params.items()}

    start = per_state("u0", subject.run["u0"], model.states)
    u0 = tuple(
        float(changes.pop(START + state, density))
        for state, density in zip(model.states, start, strict=True)
    )
    return subject._replace(model=model.replace(**changes | options), run=subject.run | {"u0": u0})


def _risk_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Pick from a study's options those that say when a risk of extinction is counted."""
    return {name: options[name] for name in ("by", "census") if options.get(name) is not None}


def _from_result(source: str) -> Subject:
    settings = json.loads(read_dataset(Path(source).expanduser()).attrs.get("settings", "{}"))
    if "run" not in settings:
        raise ValueError(
            f"{source} holds no model with a run. Give a result of a sweep or of jaxpp run."
        )
    stored = run_arguments(settings["run"])
    run = {name: stored[name] for name in _STORED_SETTINGS if stored.get(name) is not None}
    run["paths"] = max(run["paths"], 2)  # One path has no standard error.
    options = settings.get("options", {})
    if "extinction_threshold" in options:  # A risk or a time keeps its levels among its options.
        run["extinction_threshold"] = options["extinction_threshold"]
    model = restore_model(settings["model"], None)
    note = "This analyses the model of the result, and leaves out its grid."
    return Subject(model, run, note, _risk_options(options))


def _from_preset(name: str) -> Subject:
    preset = pp.preset(name)
    run = {"u0": preset.u0, "t1": preset.t1, "dt": preset.dt, "paths": _PATHS_OF_A_PRESET}
    return Subject(preset.model, run)


def _from_experiment(path: Path, arguments: SubjectArguments) -> Subject:
    experiment = read_experiment(path)
    refuse_absurd(experiment)
    subject = _with_changes(Subject(experiment.model, experiment.run), arguments)

    # A missing step must suit the model and the horizon as the command line has changed them.
    changed = dataclasses.replace(
        experiment, model=subject.model, run={**subject.run, **arguments.overrides}, grid=Grid({})
    )
    note = ""
    if experiment.grid.axes:
        note = "This analyses the file's [model] alone. Its [grid] is for jaxpp run."
    return Subject(subject.model, with_dt(changed).run, note, _risk_options(experiment.options))
