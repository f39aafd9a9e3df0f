"""The `magg` command. Modules are imported late, so that help and errors come at once."""

import errno
import io
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import Caution, InputError, InputWarning, UnfinishedError
from . import process

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="What to read and map.")]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="Where the results go.")]
Overwrite = Annotated[
    bool,
    typer.Option("--overwrite", help="Replace files that magg did not write, but never an input."),
]
_FULL_DISK = (
    "The disk is full, or allows no file so large. Any earlier results are kept. Free some space "
    "and give the same command, which goes on from the finished tiles; or give another --out."
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"magg {metadata.version('magg')}")
        raise typer.Exit


@app.callback()
def _magg(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version.")
    ] = False,
) -> None:
    """Regional values and rasters in, a pixel map with intervals out."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # names may have letters that its encoding lacks
        sys.stdout.reconfigure(errors="backslashreplace")


@app.command()
def check(config: ConfigPath) -> None:
    """Read the inputs, say what was found, and foretell memory, disk and time. Fit nothing."""
    from .config import read_config

    with _reporting(), _read(read_config(config), None):
        pass


@app.command()
def run(config: ConfigPath, out: Out, overwrite: Overwrite = False) -> None:
    """Read, fit, map and report. After a kill, the same command goes on."""
    _carry_out(config, out, overwrite)


@app.command()
def validate(config: ConfigPath, out: Out, overwrite: Overwrite = False) -> None:
    """Run, and cross-validate beside simple baselines."""
    _carry_out(config, out, overwrite, validate=True)


@app.command()
def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model.magg from a run.")],
    config: ConfigPath,
    out: Out,
    overwrite: Overwrite = False,
) -> None:
    """A saved model on the config's covariates and outputs, with no refit."""
    _carry_out(config, out, overwrite, model=model)


@app.command()
def demo(out: Out = Path("magg-demo"), overwrite: Overwrite = False) -> None:
    """The whole job on a simulated landscape, with the truth shown beside the map."""
    from .config import read_config
    from .demo import place_inputs
    from .folder import Folder

    with _reporting() as notes, (folder := Folder(out, overwrite)).locked():
        print("The demo's landscape and people are simulated.")
        path, truth = place_inputs(folder)
        with _job(read_config(path), folder, notes) as job:
            _done(job, job.run(truth=truth))


def _carry_out(
    path: Path, out: Path, overwrite: bool, *, validate: bool = False, model: Path | None = None
) -> None:
    from .config import read_config
    from .folder import Folder

    with _reporting() as notes:
        config, folder = read_config(path), Folder(out, overwrite)
        with (
            folder.locked() if config.is_chief or model else nullcontext(),
            _job(config, folder, notes, validate, model) as job,
        ):
            _done(job, job.use(model) if model else job.run(validate))


@contextmanager
def _read(config: Any, out: Path | None, like: Any = None) -> Iterator[tuple[Any, Any]]:
    """The config's inputs and a stopwatch. Meanwhile tiles run where the config says."""
    from ..compute import Compute
    from .forecast import Forecast
    from .inputs import describe, read_inputs
    from .outputs import Stopwatch, check_zones_can_be_written
    from .resuming import TILES

    clock, folder = Stopwatch(), out / TILES if out and config.is_resumable else None
    with Compute(**config.compute.model_dump(), folder=folder):
        with clock("read"):
            inputs = read_inputs(config, like)
            check_zones_can_be_written(config, inputs)
        forecast = Forecast.for_job(config, inputs, clock.total, fitted=like is None)
        print(*describe(inputs), *forecast.lines(), sep="\n", flush=True)
        forecast.check(out)
        yield inputs, clock


@contextmanager
def _job(
    config: Any, folder: Any, notes: list[str], validate: bool = False, model: Path | None = None
) -> Iterator[Any]:
    from ..storage.bags import read_layout

    folder.check_inputs(config)
    with _read(config, folder.path, model and read_layout(model)) as (inputs, clock):
        if config.is_chief or model:
            folder.check_results(config, validate=validate, model=model)
        with clock("import"), process.quiet_import():
            process.import_gpflow()
            from .job import Job
        yield Job(config, inputs, folder, clock, notes)


def _done(job: Any, written: bool) -> None:
    where = f"Open {job.out / 'report.html'}" if written else "The chief writes the results."
    print(f"Done in {job.clock.total:.0f} s. {where}")


@contextmanager
def _reporting() -> Iterator[list[str]]:
    """Print warnings plainly and keep them for the report; turn bad input into status 2."""
    from ..compute.progress import logging_to_stdout

    notes: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in notes:
            given = message.args[0] if isinstance(message, Warning) and message.args else message
            notes.append(given if isinstance(given, Caution) else str(message))
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings(), logging_to_stdout():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        try:
            yield notes
        except (InputError, OSError, FloatingPointError, KeyboardInterrupt) as error:
            raise typer.Exit(_told(error)) from error
        except UnfinishedError as error:
            status = _told(error.__cause__)
            print(error, file=sys.stderr)
            raise typer.Exit(status) from error


def _told(error: BaseException | None) -> int:
    """Say what went wrong. Returns the exit status."""
    if isinstance(error, KeyboardInterrupt):
        print(
            "Stopped. The same command goes on from any finished tiles or checkpoint.",
            file=sys.stderr,
        )
        return 130
    if not isinstance(error, InputError | OSError | FloatingPointError):
        traceback.print_exception(error)
        return 1
    print(f"Error: {error}", file=sys.stderr)
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        print(_FULL_DISK, file=sys.stderr)
    return 1 if isinstance(error, FloatingPointError | ConnectionError) else 2


def main(args: Sequence[str] | None = None) -> None:
    """Run the `magg` command from Python, and exit with its status.

    A script that registers kinds or models ends with this, so that a config can name them.

    Args:
        args: what follows `magg` on a command line. Default: the script's own arguments.

    Examples:
        >>> import contextlib, magg
        >>> with contextlib.suppress(SystemExit):
        ...     magg.main(["--version"])
        magg 0...
    """
    process.prepare()
    app(args, prog_name="magg")
