"""`hil run`, `hil bs` and `hil sweep`."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from hil.cli import options as o
from hil.cli.output import print_json, print_table, progress_bars, say
from hil.errors import HilError, InputError

if TYPE_CHECKING:
    from hil.experiments.record import RunOptions
    from hil.experiments.serving import Serving


class Precision(StrEnum):
    uniform = "uniform"
    mixed = "mixed"


Images = Annotated[
    int | None, Option(min=1, metavar="N", help="Images to deal among the clients.  [default: 300]")
]
Epsilon = Annotated[
    float,
    Option(metavar="E", help="The root NMSE to meet on every layer, or the budget for mixed precision."),
]
Mixing = Annotated[
    Precision,
    Option(
        case_sensitive=False,
        metavar="uniform|mixed",
        help="One target for all layers, or trained shares of its energy.",
    ),
]
Weights = Annotated[
    str | None, Option(metavar="NAME|FILE", help="lenet (the default), lenet-robust, or a safetensors file.")
]
Model = Annotated[str | None, Option(metavar="FILE.py:NAME", help="Your own network, which NAME() builds.")]
ByLayer = Annotated[list[str] | None, Option(metavar="LAYER=E", help="One layer's target. Repeatable.")]
ByClient = Annotated[
    list[str] | None,
    Option(metavar="CLIENT=E", help="One client's target; clients count from 1. Repeatable."),
]
Bits = Annotated[
    list[str] | None, Option(metavar="[LAYER=]B", help="A target as a digital bit-width. Repeatable.")
]
Digital = Annotated[list[str] | None, Option(metavar="LAYER", help="Keep a layer digital. Repeatable.")]
Score = Annotated[
    bool, Option(help="Collect the clients' inputs, as a step of its own, to measure each layer's error.")
]
Resume = Annotated[
    Path | None,
    Option(metavar="DIR", help="Finish what was interrupted, with the options that it began with."),
]
_FREE_ON_RESUME = {"resume", "json", "listen", "keys", "gather", "wait", "workers", "scheduler"}


def _run_options(given: dict[str, Any]) -> "RunOptions":
    from hil.experiments.record import RunOptions

    def located(name: str | None) -> str | None:
        """Files are stored by their full names, so that a run can be resumed from any folder."""
        return name and (
            str(Path(name).absolute())
            if Path(name.partition(".py:")[0] + ".py" * (".py:" in name)).exists()
            else name
        )

    return RunOptions(
        images=given["images"],
        epsilon=given["epsilon"],
        precision=Precision(given["precision"]).value,
        weights=located(given["weights"]),
        model=located(given["model"]),
        data=located(given["data"]),
        layer_epsilon=o.pairs(given["layer_epsilon"], "--layer-epsilon", str, "conv1=0.2"),
        client_epsilon=o.pairs(given["client_epsilon"], "--client-epsilon", int, "2=0.2"),
        bits=o.pairs(given["bits"], "--bits", str, "conv1=4"),
        digital=list(given["digital"] or ()),
        captures=given.get("captures", False),
        score=given.get("score", True),
    )


def _check_resume(context: typer.Context) -> None:
    for parameter in context.command.params:
        source = context.get_parameter_source(parameter.name or "")
        if parameter.name not in _FREE_ON_RESUME and source and source.name == "COMMANDLINE":
            raise InputError(
                "--resume keeps the options that it began with. "
                f"Leave out {parameter.opts[0]}, or start anew."
            )


@contextmanager
def _resumable(context: typer.Context, folder: Path) -> Iterator[None]:
    try:
        yield
    except (HilError, SystemExit) as error:
        if (folder / "journal.jsonl").exists() and "in use" not in str(error):
            error.add_note(
                "What was finished is kept. Go on with: "
                f"hil {context.info_name} --resume {shlex.quote(str(folder))}"
            )
        raise


def _carry_out(context: typer.Context, given: dict[str, Any], serving: "Serving | None" = None) -> None:
    from hil.bench.seam import Target
    from hil.experiments.record import Record

    out, existed = given["out"], given["out"] is not None and given["out"].exists()
    if given["resume"] is not None:
        _check_resume(context)
        record = Record(given["resume"])
    else:
        options = _run_options(given)
        for value in (
            options.epsilon,
            *options.layer_epsilon.values(),
            *options.client_epsilon.values(),
            *options.bits.values(),
        ):
            Target.parse(1, value, None, None)
        config, calibration = o.bench_and_calibration(
            given["bench"], given["overrides"], given["calibration"]
        )
        record = Record.create(out, config, given["seed"], options, calibration)
    with _resumable(context, record.folder):
        from hil.experiments.reports import write_report
        from hil.experiments.running import finish_run, in_one_process

        try:
            with progress_bars() as progress:
                summary = finish_run(record, progress, serving or in_one_process).summary
        except HilError:
            if given["resume"] is None and not any(record.entries()):
                record.discard(keep_folder=existed)
            raise
        report = write_report(record.folder)
    print_json(summary) if given["json"] else _print_run(summary, report)


def _print_run(summary: dict[str, Any], report: Path) -> None:
    from hil.experiments.wording import ENERGY_NOTE, PROVENANCE, layer_rows, percent

    print_table(layer_rows(summary))
    energy, (low, high) = summary["client_fj_per_mac"], summary["accuracy_interval"] or (None, None)
    accuracy = (
        f"{percent(summary['accuracy'])} (95% interval {percent(low)} to {percent(high)}), against "
        f"{percent(summary['digital_accuracy'])} digital"
    )
    unlabelled = f"no labels; {percent(summary['agreement'])} of the classes agree with digital"
    say(
        f"Accuracy  {unlabelled if low is None else accuracy}, on {summary['images']} images",
        f"Energy    {energy['paper']:.1f} fJ/MAC by the paper's count, {energy['transmitted']:.1f} as "
        f"transmitted; digital is {summary['digital_fj_per_mac']:,.0f}",
        f"Airtime   {summary['airtime_s']:.3g} s",
        *(f"Digital   {name}: {reason}" for name, reason in summary["digital_layers"].items()),
        f"Report    {report}",
        "",
        PROVENANCE[summary["kind"]],
        ENERGY_NOTE,
    )


def run(
    context: typer.Context,
    images: Images = None,
    epsilon: Epsilon = 0.1,
    precision: Mixing = Precision.uniform,
    weights: Weights = None,
    model: Model = None,
    data: o.Data = None,
    layer_epsilon: ByLayer = None,
    client_epsilon: ByClient = None,
    bits: Bits = None,
    digital: Digital = None,
    score: Score = True,
    captures: Annotated[
        bool, Option("--captures", help="Keep the IF as SigMF: about 4 MB for a LeNet image.")
    ] = False,
    out: o.Folder = None,
    resume: Resume = None,
    bench: o.BenchName = "lab",
    overrides: o.Overrides = None,
    seed: o.Seed = 0,
    calibration: o.CalibrationFile = None,
    json: o.Json = False,
) -> None:
    """Classify images on a bench, from calibration to report."""
    _carry_out(context, locals())


def bs(
    context: typer.Context,
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="Where clients join. Simulated radios also use the next port.")
    ] = o.ADDRESS,
    keys: o.Keys = None,
    gather: Annotated[
        float,
        Option(min=0, metavar="SECONDS", help="Start without absent clients this long after the last came."),
    ] = 20,
    wait: o.Wait = 600,
    images: Images = None,
    epsilon: Epsilon = 0.1,
    precision: Mixing = Precision.uniform,
    weights: Weights = None,
    model: Model = None,
    data: o.Data = None,
    layer_epsilon: ByLayer = None,
    client_epsilon: ByClient = None,
    bits: Bits = None,
    digital: Digital = None,
    score: Score = True,
    out: o.Folder = None,
    resume: Resume = None,
    bench: o.BenchName = "lab",
    overrides: o.Overrides = None,
    seed: o.Seed = 0,
    calibration: o.CalibrationFile = None,
    json: o.Json = False,
) -> None:
    """Be the base station of a run whose clients are other processes."""
    given = dict(locals())
    from hil.link.keys import Access, split_address

    (access := Access.load(keys)).check(split_address(listen)[0])
    from hil.experiments.serving import Serving

    _carry_out(context, given, Serving(listen, access, gather, wait))


def _grid(items: list[str] | None) -> dict[str, list[Any]]:
    from hil.bench.loading import parse_value

    grid = {}
    for item in items or [""]:
        key, _, text = item.partition("=")
        if not (key.strip() and text.strip()) or key.strip().lower() in grid:
            raise InputError(
                f"--grid is {item!r}. Give each key once with its values, as in --grid epsilon=0.1,0.2."
            )
        values = parse_value(f"[{text}]")
        grid[key.strip().lower()] = (
            values if isinstance(values, list) else [parse_value(part) for part in text.split(",")]
        )
    return grid


def sweep(
    context: typer.Context,
    grid: Annotated[
        list[str] | None,
        Option(metavar="KEY=A,B,...", help="A bench key or run option, and its values. Repeatable."),
    ] = None,
    repeats: Annotated[
        int, Option(min=1, metavar="N", help="Runs at each point, with successive seeds.")
    ] = 3,
    workers: Annotated[
        int | None, Option(min=1, max=256, metavar="N", help="Local processes.  [default: one a core]")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Use the workers of this Dask scheduler.")
    ] = None,
    images: Images = None,
    epsilon: Epsilon = 0.1,
    precision: Mixing = Precision.uniform,
    weights: Weights = None,
    model: Model = None,
    data: o.Data = None,
    layer_epsilon: ByLayer = None,
    client_epsilon: ByClient = None,
    bits: Bits = None,
    digital: Digital = None,
    out: o.Folder = None,
    resume: Resume = None,
    bench: o.BenchName = "lab",
    overrides: o.Overrides = None,
    seed: o.Seed = 0,
    calibration: o.CalibrationFile = None,
    json: o.Json = False,
) -> None:
    """Do a run at every point of a grid, with repeats."""
    given = dict(locals())
    from hil.experiments.reports import write_report
    from hil.experiments.sweeping import Sweep
    from hil.experiments.wording import PROVENANCE, sweep_failures, sweep_rows

    if resume is not None:
        _check_resume(context)
        job = Sweep(resume)
    else:
        config, checked = o.bench_and_calibration(bench, overrides, calibration)
        job = Sweep.create(out, config, seed, _run_options(given), checked, _grid(grid), repeats)
    with _resumable(context, job.folder), progress_bars() as progress:
        job.finish(workers, scheduler, progress)
    summary, report = job.summary(), write_report(job.folder)
    if json:
        return print_json(summary)
    print_table(sweep_rows(summary))
    say(
        *sweep_failures(summary),
        f"Report: {report}",
        PROVENANCE.get(summary["kind"], "No point could be run."),
    )
