"""The `daskmem` command. Heavy imports wait until a command needs them, so that --help is quick."""

import atexit
import gc
import io
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from daskmem.base.errors import Findings, InputError, Notice
from daskmem.version import __version__

app = typer.Typer(
    help="Separate microwave sky maps into the CMB and its foregrounds, with a model or without.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_PRESETS = "planck2018, wmap9, litebird, so_sat, so_lat, act_dr6, planck_wmap_haslam or paper."
Stokes = Annotated[str, typer.Option(help="I, QU or IQU.")]
RunFile = Annotated[Path, typer.Argument(metavar="RUN.toml", help="The run file.")]
Workers = Annotated[int | None, typer.Option(help="Local threads. Default: one for each core.")]
Memory = Annotated[
    str | None, typer.Option(help="Budget of the whole local run, or of each cluster worker, such as 2GB.")
]
Out = Annotated[str, typer.Option(metavar="DIR", help="Output folder, or an fsspec URL.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")]
WorkerWait = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="How long a cluster may be without workers. Default: 30."),
]


@app.callback(invoke_without_command=True)
def _options(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    if version:
        print(__version__)
        raise typer.Exit


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="Folder for the result and its sky.")] = Path("daskmem-demo"),
) -> None:
    """Simulate a sky, separate the CMB and its foregrounds, and write a report. Needs no network."""
    from daskmem.command.demo import run_demo
    from daskmem.command.printing import print_result

    print_result(run_demo(out), with_report=True)


@app.command()
def simulate(
    out: Annotated[Path, typer.Option(help="Folder for the maps, the truth and run.toml.")],
    nside: int = 128,
    lmax: Annotated[int | None, typer.Option(help="Default: 2 nside.")] = None,
    seed: int = 0,
    instrument: Annotated[str, typer.Option(help=_PRESETS)] = "planck2018",
    noise: Annotated[str | None, typer.Option(help="scan, scan-per-channel, uniform or patch.")] = None,
    cut_degrees: Annotated[
        float, typer.Option(help="Cut Galactic latitudes nearer the plane than this.")
    ] = 0.0,
    dust_temperature_rms: Annotated[float, typer.Option(help="In K.")] = 1.0,
    synchrotron_beta_rms: Annotated[
        float | None, typer.Option(help="Default: 0, or 0.1 if realistic.")
    ] = None,
    dust_order: Annotated[int, typer.Option(help="Order of the dust expansion in run.toml.")] = 2,
    template: Annotated[
        list[str] | None, typer.Option(metavar="NAME=FILE", help="Your own map. Repeatable.")
    ] = None,
    sky: Annotated[str, typer.Option(help="paper, which obeys its model, or realistic.")] = "paper",
    gain_rms: Annotated[float, typer.Option(help="Calibration errors, such as 0.005.")] = 0.0,
    knee_ell: Annotated[
        float | None, typer.Option(help="Below this l the noise rises. 0: white. Default: the preset's.")
    ] = None,
    knee_slope: Annotated[float, typer.Option(help="Of the rising noise's power.")] = -1.5,
    splits: Annotated[bool, typer.Option(help="Write two halves of each channel.")] = False,
    stokes: Stokes = "I",
    r: Annotated[float, typer.Option("--r", help="The ratio of tensors to scalars.")] = 0.0,
    galaxy: Annotated[
        str, typer.Option(help="Harder Q and U: two-clouds, curved-synchrotron, spinning-dust or two-grains.")
    ] = "plain",
    ground: Annotated[str | None, typer.Option(help="Add act_dr6 or so_lat, on a fifth of the sky.")] = None,
    filter_ell: Annotated[float, typer.Option(help="The ground survey has no signal below this l.")] = 60.0,
) -> None:
    """Write a seeded Planck-like sky: FITS maps, the truth, and a run.toml that works as it is."""
    from daskmem.simulator.files import simulate as simulate_sky

    if malformed := [entry for entry in template or [] if "=" not in entry]:
        raise InputError(f"--template {malformed[0]!r} should be NAME=FILE, such as dust=my_dust.fits")
    simulate_sky(
        out,
        nside=nside,
        lmax=lmax,
        seed=seed,
        instrument=instrument,
        noise=noise,
        cut_degrees=cut_degrees,
        dust_temperature_rms=dust_temperature_rms,
        synchrotron_beta_rms=synchrotron_beta_rms,
        dust_order=dust_order,
        templates=dict(entry.split("=", 1) for entry in template or []),
        sky=sky,
        gain_rms=gain_rms,
        knee_ell=knee_ell,
        knee_slope=knee_slope,
        splits=splits,
        stokes=stokes,
        r=r,
        galaxy=galaxy,
        ground=ground,
        filter_ell=filter_ell,
    )
    print(f"Wrote {out / 'run.toml'}, its maps, and {out / 'truth'}")


@app.command()
def init(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Maps, and any noise, beams or masks.")
    ],
    instrument: Annotated[str | None, typer.Option(metavar="NAME[,NAME]", help=_PRESETS)] = None,
    out: Annotated[Path, typer.Option(metavar="RUN.toml", help="It must not exist yet.")] = Path("run.toml"),
    stokes: Stokes = "I",
) -> None:
    """Write a run file from the files' headers and names, and an instrument's preset."""
    from daskmem.run.drafting.run_file import write_run_file

    print(write_run_file(files, instrument, out, stokes))


@app.command()
def check(run: RunFile, workers: Workers = None, memory: Memory = None) -> None:
    """Find every problem in a run, and show its channels, fields, conditioning, memory and disk."""
    from daskmem.api.separation import inspect
    from daskmem.command.printing import print_check

    print_check(inspect(run, workers, memory, Findings()))


@app.command()
def separate(
    run: RunFile,
    out: Out,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
    worker_wait: WorkerWait = None,
) -> None:
    """Separate a run's maps. The same command resumes an interrupted run."""
    from daskmem.api.separation import separate as separate_run
    from daskmem.command.printing import print_result

    result = separate_run(
        run,
        out,
        workers=workers,
        memory=memory,
        scheduler=scheduler,
        report=report,
        progress=True,
        worker_wait=worker_wait,
    )
    print_result(result, report)


@app.command()
def apply(
    result: Annotated[str, typer.Argument(metavar="RESULT", help="The folder of a finished run.")],
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN.toml...", help="Each names other maps for its channels.")
    ],
    out: Out,
    workers: Workers = None,
    memory: Memory = None,
    scheduler: Scheduler = None,
    worker_wait: WorkerWait = None,
) -> None:
    """Put other maps through a finished run's weights, gains and priors. Several go to DIR/0000 and so on."""
    from daskmem.api.apply.applying import apply as apply_run

    options: dict[str, Any] = {
        "workers": workers,
        "memory": memory,
        "scheduler": scheduler,
        "worker_wait": worker_wait,
    }
    found = apply_run(result, runs[0] if len(runs) == 1 else runs, out, progress=True, **options)
    for run, own in zip(runs, found if isinstance(found, list) else [found], strict=True):
        print(f"{run}: wrote {own.folder}/maps: {', '.join(own._mapped)}")


@app.command()
def report(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="The folder of a finished run.")],
) -> None:
    """Write report.html for a finished run."""
    from daskmem.api.separation import write_report

    print(f"Wrote {write_report(folder)}")


def main(arguments: list[str] | None = None) -> None:
    """Bad input ends in exit status 2 and a message, with no traceback."""
    gc.set_threshold(100_000)  # imports and graphs make many objects and little garbage
    atexit.register(gc.freeze)  # and collecting them all would only delay the exit
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # a run never uses its threads, which spin as it loads
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the terminal's encoding lacks
    show_other = warnings.showwarning

    def show(message: Any, category: type[Warning], *rest: Any) -> None:
        if issubclass(category, Notice):
            print(f"warning: {message}", file=sys.stderr)
        else:
            show_other(message, category, *rest)

    with warnings.catch_warnings():
        warnings.simplefilter("always", Notice)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            app(arguments, prog_name="daskmem")
        except InputError as error:
            for problem in error.problems:
                print(f"error: {problem}", file=sys.stderr)
            sys.exit(2)
