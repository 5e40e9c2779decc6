"""`hil calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from hil.cli import options as o
from hil.cli.output import print_json, print_table, progress_bars, say

if TYPE_CHECKING:
    from hil.mixer.record import Calibration

app = typer.Typer(
    help="Measure mixers or the array, or fit a sweep.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
Out = Annotated[
    Path | None,
    Option(metavar="FILE", help="JSON; the report goes beside it. By default, in a new folder under runs/."),
]


def _hand_over(calibration: "Calibration", path: Path, json: bool) -> None:
    from hil.experiments.reports import write_report
    from hil.experiments.wording import PROVENANCE, mixer_notes, mixer_rows

    calibration.save(path)
    summary, report = calibration.summary(), write_report(path)
    if json:
        return print_json(summary | {"out": path})
    print_table(mixer_rows(summary))
    say(*mixer_notes(summary), f"Calibration  {path}", f"Report       {report}", PROVENANCE[calibration.kind])


@app.command()
def mixer(
    out: Out = None,
    bench: o.BenchName = "lab",
    overrides: o.Overrides = None,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Sweep each client's mixer through the radios: a_max, beta_max, kappa, the floor and the LO window."""
    from hil.experiments.calibrating import calibrate_mixer
    from hil.experiments.opening import open_config

    config, _ = o.bench_and_calibration(bench, overrides, None)
    path = o.output_file(out, "calibration.json", Path(bench))
    with progress_bars() as progress, open_config(config, seed, None, progress, radios=True) as opened:
        calibration = calibrate_mixer(opened)
    _hand_over(calibration, path(), json)


@app.command()
def array(
    span: Annotated[
        float, Option(min=0.1, max=3600, metavar="SECONDS", help="How long to watch the drift.")
    ] = 5,
    out: Out = None,
    bench: o.BenchName = "lab",
    overrides: o.Overrides = None,
    seed: o.Seed = 0,
    calibration: o.CalibrationFile = None,
    json: o.Json = False,
) -> None:
    """Measure each antenna's gain, phase and delay, each client's clock, and their drift."""
    from hil.experiments.calibrating import calibrate_array
    from hil.experiments.opening import open_config
    from hil.experiments.reports.calibration import ARRAY_FORMAT, ARRAY_VERSION, report_calibration
    from hil.experiments.wording import PROVENANCE, array_rows
    from hil.files.documents import write_document

    config, checked = o.bench_and_calibration(bench, overrides, calibration)
    path = o.output_file(out, "array.json", Path(bench), calibration)
    with progress_bars() as progress, open_config(config, seed, checked, progress, radios=True) as opened:
        found = calibrate_array(opened, span)
    write_document(written := path(), ARRAY_FORMAT, ARRAY_VERSION, found)
    report = report_calibration(written)
    if json:
        return print_json(found | {"out": written})
    for rows in array_rows(found):
        print_table(rows)
    say(
        "Phase and delay are relative to antenna 1.",
        f"Figures  {written}",
        f"Report   {report}",
        PROVENANCE[found["kind"]],
    )


@app.command()
def fit(
    sweep: Annotated[Path, Argument(help="CSV or TSV with LO, RF and IF power; at most 500,000 rows.")],
    noise_figure_db: Annotated[
        float | None, Option(metavar="DB", help="Of your receiver, for kappa. By default, the bench file's.")
    ] = None,
    out: Out = None,
    bench: Annotated[
        str | None,
        Option(
            metavar="NAME|FILE", help="Tie the calibration to this bench. Without it, any bench takes it."
        ),
    ] = None,
    overrides: o.Overrides = None,
    json: o.Json = False,
) -> None:
    """Fit a two-tone sweep made with other instruments."""
    from msgspec.structs import replace

    from hil.experiments.calibrating import fit_sweep
    from hil.experiments.opening import backend_for

    config, _ = o.bench_and_calibration(bench or "lab", overrides, None)
    path = o.output_file(out, "calibration.json", sweep)
    figure_db = config.clients.noise_figure_db if noise_figure_db is None else noise_figure_db
    calibration = fit_sweep(sweep, noise_figure_db=figure_db, bandwidth_hz=config.radio.bandwidth_hz)
    if bench is not None:
        calibration = replace(calibration, fingerprint=config.fingerprint(backend_for(config, 0).identity()))
    _hand_over(calibration, path(), json)
