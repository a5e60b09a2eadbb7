"""The commands of `jaxpp`, their flags and their help.

Each command imports its code only when it runs, so that `--help` does not wait for JAX to load.
Typer shows the docstring of a command as its help.
"""

import io
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from .._version import __version__
from .memory import explain_lack_of_memory

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
Folder = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace any earlier results in that folder.")
]
Format = Annotated[
    str, typer.Option("--format", metavar="png|pdf|svg", help="The file format of the pictures.")
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxpp {__version__}")
        raise typer.Exit


def _require_out_for(overwrite: bool, out: Path | None) -> None:
    if overwrite and out is None:
        raise ValueError("--overwrite replaces the results in a folder. Give --out DIR with it.")


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Study population models with noise: which species persist, and what changes that.

    Start with: jaxpp demo --out results
    """


@app.command("demo")
def _demo(out: Folder, overwrite: Overwrite = False, picture_format: Format = "png") -> None:
    """See what jaxpp does, on a published model.

    The demo simulates a prey and its predator, maps how much noise the predator can stand, and
    finds which noise matters most. It explains each result, and draws a picture of it.
    """
    from . import demo

    demo.demo(out, overwrite=overwrite, picture_format=picture_format)


@app.command("run")
def _run(
    file: Annotated[Path, typer.Argument(metavar="FILE.toml", help="The experiment file.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder for the results.")
    ] = None,
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Only say how much work, memory and time it would take."),
    ] = False,
    overwrite: Overwrite = False,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."),
    ] = None,
    picture_format: Format = "png",
) -> None:
    """Run the study that an experiment file describes.

    The result is written as netCDF, as a table in CSV, and as a picture. If the command is
    interrupted, give it again to go on where it stopped.
    """
    from . import run

    _require_out_for(overwrite, out)
    run.run(
        file,
        out,
        dry_run=dry_run,
        overwrite=overwrite,
        scheduler=scheduler,
        picture_format=picture_format,
    )


@app.command("analyze")
def _analyze(
    source: Annotated[
        str,
        typer.Argument(
            metavar="PRESET|FILE",
            help="The model: a manuscript or its equations alone (.tex or .txt), an experiment "
            "file (.toml), a stored result (.nc), or a preset such as wu-yuan/fig3.",
        ),
    ],
    parameter_file: Annotated[
        Path | None,
        typer.Option(
            "--params",
            metavar="FILE",
            help="A CSV or TOML file of the parameters' names and values. TOML can also hold the "
            "laws of jump sizes, the species and options.",
        ),
    ] = None,
    labels: Annotated[
        list[str] | None,
        typer.Option(
            "--label",
            metavar="LABEL",
            help="The LaTeX label of the model's display in a manuscript. Repeat it if the model "
            "runs over several displays.",
        ),
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="NAME=NUMBER",
            help="Give or change a parameter, as in r=1.3, or the starting density of a state, as "
            "in u0_x=2. Repeat it for each name.",
        ),
    ] = None,
    t1: Annotated[
        float | None,
        typer.Option(help="The time at which the paths of the verdicts and the simulation end."),
    ] = None,
    dt: Annotated[
        float | None, typer.Option(help="The time step of the verdicts and the simulation.")
    ] = None,
    paths: Annotated[
        int | None, typer.Option(help="The number of paths of the verdicts and the simulation.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(help="The seed of the random numbers; 0 by default.")
    ] = None,
    kappa: Annotated[
        float | None,
        typer.Option(help="The constant kappa in Wu and Yuan's published bounds. They use 0.4."),
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(
            help="The error to aim for in each invasion rate. The verdicts then choose whichever "
            "of --t1, --dt and --paths you leave out."
        ),
    ] = None,
    slopes: Annotated[
        bool,
        typer.Option(
            help="Also find how the long-run averages change with each noise intensity and jump "
            "size."
        ),
    ] = True,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write a report with figures and tables to this folder."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Find which species of a model persist, and at what densities.

    The command prints the model as it was understood, a verdict on each species with its reason,
    the long-run average of each state, and the slopes of those averages in the noise. For a
    built-in model it also checks the conditions and bounds of the paper.
    """
    from . import analyze
    from .subject import SubjectArguments

    _require_out_for(overwrite, out)
    settings = {"t1": t1, "dt": dt, "paths": paths, "seed": seed}
    subject = SubjectArguments(
        source=source,
        labels=labels or [],
        parameter_file=parameter_file,
        assignments=assignments or [],
        overrides={name: value for name, value in settings.items() if value is not None},
    )
    request = analyze.Request(subject, kappa=kappa, tolerance=tolerance, slopes=slopes)
    analyze.analyze(request, out, overwrite=overwrite)


@app.command("reproduce")
def _reproduce(
    out: Folder,
    paper: Annotated[
        str | None,
        typer.Argument(help="One of wu-yuan, zhao-song and wang-zhao. By default, all three."),
    ] = None,
    overwrite: Overwrite = False,
    picture_format: Format = "png",
) -> None:
    """Redraw the built-in papers' figures, and check their numbers."""
    from . import reproduce

    reproduce.reproduce(paper, out, overwrite=overwrite, picture_format=picture_format)


@app.command("benchmark")
def _benchmark() -> None:
    """Check the accuracy and speed of jaxpp on this machine."""
    from . import benchmark

    if not benchmark.benchmark():
        raise typer.Exit(1)


def _show_warning(message: object, *_: object, **__: object) -> None:
    """Print a warning without the line of source code that Python would add."""
    print(f"warning: {message}", file=sys.stderr)


def _allow_any_character() -> None:
    """Keep a Greek letter or a ± in the output from ending the command.

    Windows gives redirected output a code page that lacks them, so there we write UTF-8. A terminal
    keeps its encoding, as does a stream whose user has chosen one, and shows a ? for what it lacks.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            keeps_encoding = stream.isatty() or "PYTHONIOENCODING" in os.environ
            stream.reconfigure(encoding=None if keeps_encoding else "utf-8", errors="replace")


def main(arguments: list[str] | None = None) -> None:
    """Run the command. A user's mistake ends in one message and the exit status 2."""
    _allow_any_character()
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jaxpp")
        except Exception as error:
            message = explain_lack_of_memory(error)
            if message is None and not isinstance(error, ValueError | OSError):
                raise  # This is a fault in jaxpp, and its traceback is needed to find it.
            print(f"error: {message or error}", file=sys.stderr)
            sys.exit(2)
