"""The `jaxpp` command. Each command imports its own code, so that help needs no JAX."""

import io
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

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
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]
Format = Annotated[str, typer.Option("--format", metavar="png|pdf|svg", help="Of the pictures.")]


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
    """Stochastic predator-prey models: who persists, where the threshold is, and what moves it."""


@app.command("demo")
def _demo(out: Folder, overwrite: Overwrite = False, picture_format: Format = "png") -> None:
    """Run an ensemble, a noise sweep and the slopes of the long-run averages."""
    from . import demo

    demo.demo(out, overwrite=overwrite, picture_format=picture_format)


@app.command("run")
def _run(
    file: Annotated[Path, typer.Argument(metavar="FILE.toml", help="An experiment file.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder for the results.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only give the size, memory and rough time.")
    ] = False,
    overwrite: Overwrite = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, whose workers run it.")
    ] = None,
    picture_format: Format = "png",
) -> None:
    """Run an experiment file; write netCDF, CSV and a picture."""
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
            help="Such as wu-yuan/fig3; a .tex or .txt of equations; a .toml or a .nc.",
        ),
    ],
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="NAME=NUMBER",
            help="Give or change a parameter, or a start such as u0_x. Repeatable.",
        ),
    ] = None,
    t1: Annotated[
        float | None, typer.Option(help="The horizon of the verdicts and the simulation.")
    ] = None,
    dt: Annotated[float | None, typer.Option(help="Their step.")] = None,
    paths: Annotated[int | None, typer.Option(help="Their number of paths.")] = None,
    seed: Annotated[int | None, typer.Option(help="The seed of every result.")] = None,
    kappa: Annotated[
        float | None, typer.Option(help="For Wu and Yuan's published bounds; theirs is 0.4.")
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(help="Let the verdicts choose their settings, down to this error of a rate."),
    ] = None,
    slopes: Annotated[
        bool, typer.Option(help="Find the long-run averages' slopes in each sigma and gamma.")
    ] = True,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write report.html there, with its figures and tables."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Print conditions, bounds, verdicts, and the long-run averages and their slopes."""
    from . import analyze

    _require_out_for(overwrite, out)
    settings = {"t1": t1, "dt": dt, "paths": paths, "seed": seed}
    request = analyze.Request(
        source=source,
        assignments=changes or [],
        overrides={name: value for name, value in settings.items() if value is not None},
        kappa=kappa,
        tolerance=tolerance,
        slopes=slopes,
    )
    analyze.analyze(request, out, overwrite=overwrite)


@app.command("reproduce")
def _reproduce(
    out: Folder,
    paper: Annotated[
        str | None, typer.Argument(help="wu-yuan, zhao-song or wang-zhao; all by default.")
    ] = None,
    overwrite: Overwrite = False,
    picture_format: Format = "png",
) -> None:
    """Redraw the papers' figures and check their printed numbers."""
    from . import reproduce

    reproduce.reproduce(paper, out, overwrite=overwrite, picture_format=picture_format)


@app.command("benchmark")
def _benchmark() -> None:
    """Check a few exact answers and time a sweep on this device."""
    from . import benchmark

    if not benchmark.benchmark():
        raise typer.Exit(1)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """A user's mistake ends in one message and the exit status 2."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            # Windows gives redirected output a code page that lacks Greek letters.
            encoding = None if stream.isatty() or "PYTHONIOENCODING" in os.environ else "utf-8"
            stream.reconfigure(encoding=encoding, errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="jaxpp")
        except Exception as error:
            message = explain_lack_of_memory(error)
            if message is None and not isinstance(error, ValueError | OSError):
                raise
            print(f"error: {message or error}", file=sys.stderr)
            sys.exit(2)
