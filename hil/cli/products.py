"""`hil mvm` and `hil design`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hil.cli import options as o
from hil.cli.output import print_json, print_table, progress_bars, say
from hil.errors import InputError

_EPSILON = "The root NMSE to meet: one value, or one for each client with commas between."


class Method(StrEnum):
    fast = "fast"
    sca = "sca"


def mvm(
    weights: Annotated[Path, Argument(metavar="W.npy", help="M x N, real or complex.")],
    inputs: Annotated[Path, Argument(metavar="X.npy", help="P x N, real or complex.")],
    out: Annotated[
        Path | None, Option(metavar="Y.npy", help="Gets clients x P x M estimates of X @ W.T.")
    ] = None,
    epsilon: Annotated[str | None, Option(metavar="E", help=f"{_EPSILON}  [default: 0.1]")] = None,
    lo_dbm: Annotated[
        float | None, Option(metavar="A", help="In place of --epsilon: the average level at the LO ports.")
    ] = None,
    rf_dbm: Annotated[
        float | None, Option(metavar="B", help="With --lo-dbm: the average level at the RF ports.")
    ] = None,
    bench: o.BenchName = "lab",
    overrides: o.Overrides = None,
    seed: o.Seed = 0,
    calibration: o.CalibrationFile = None,
    json: o.Json = False,
) -> None:
    """Multiply inputs by one matrix on a bench."""
    import numpy as np

    from hil.bench.seam import Target, check_operands, check_outputs
    from hil.experiments.opening import open_config
    from hil.experiments.results import totals
    from hil.experiments.wording import PROVENANCE, RELATIVE_NOTE
    from hil.files.arrays import read_npy, write_npy
    from hil.units import rms

    config, checked = o.bench_and_calibration(bench, overrides, calibration)
    targets = None if epsilon is None else o.numbers(epsilon, "--epsilon")
    Target.parse(config.clients.count, targets, lo_dbm, rf_dbm)
    w, x = check_operands(read_npy(weights), read_npy(inputs), (str(weights), str(inputs)))
    check_outputs(config.clients.count * len(x) * len(w))
    path = o.output_file(out, "Y.npy", weights, inputs)
    with progress_bars() as progress, open_config(config, seed, checked, progress) as opened:
        layer = opened.load(w, x, targets, lo_dbm=lo_dbm, rf_dbm=rf_dbm, name=weights.name)
        y, point = np.stack(layer.multiply([x] * opened.clients)), layer.point
    write_npy(written := path(), y)
    exact, unit = x @ w.T, layer.operands.reference_amplitude
    clients = [
        {
            "client": k + 1,
            "target_root_nmse": None if point.target_root_nmse is None else point.target_root_nmse[k],
            "predicted_root_nmse": point.predicted_root_nmse[k],
            "measured_root_nmse": rms((y[k] - exact) / unit),
            "lo_dbm": point.lo_dbm[k],
            "rf_dbm": point.rf_dbm[k],
        }
        for k in point.clients
    ]
    energy, units = totals(layer.usage), opened.calibration.units if opened.calibration else "dBm"
    if json:
        facts = {
            "out": written,
            "shape": y.shape,
            "kind": opened.kind,
            "units": units,
            "predistorted": point.predistorted,
        }
        return print_json(
            facts | {"clients": clients, "client_fj_per_mac": energy, "airtime_s": layer.usage["airtime_s"]}
        )
    print_table([{key.removesuffix("_root_nmse"): value for key, value in row.items()} for row in clients])
    say(
        f"Modelled energy: {energy['paper']:.1f} fJ/MAC by the paper's count, {energy['transmitted']:.1f} as "
        "transmitted.",
        f"Wrote {' x '.join(map(str, y.shape))} values to {written}.",
        *[RELATIVE_NOTE] * (units == "relative"),
        PROVENANCE[opened.kind],
    )


def design(
    channels: Annotated[
        Path, Argument(help="Antennas x clients, in .npy, .mat or CSV. Client k's gain is H[:, k]' f.")
    ],
    epsilon: Annotated[str, Option(metavar="E", help=_EPSILON)] = "0.1",
    bs_weight: Annotated[
        float | None, Option(min=0, max=1, metavar="LAMBDA", help="The weight of the base station's energy.")
    ] = None,
    method: Annotated[
        Method | None,
        Option(
            case_sensitive=False, metavar="fast|sca", help="sca is the paper's Algorithm 1.  [default: fast]"
        ),
    ] = None,
    bound: Annotated[
        bool, Option("--bound", help="Also say how far from optimal the design can be.")
    ] = False,
    layer: Annotated[
        str, Option(metavar="M,N,P", help="The layer's outputs, inputs and vectors.")
    ] = "6,25,784",
    kappa: Annotated[
        float | None, Option(metavar="K", help="In place of the calibration's, or the nominal one.")
    ] = None,
    a_max: Annotated[float | None, Option(metavar="A", help="Likewise.")] = None,
    variable: Annotated[
        str | None, Option(metavar="NAME", help="The variable to read from a .mat file.")
    ] = None,
    transpose: Annotated[bool, Option("--transpose", help="The file has a row for each client.")] = False,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="JSON. By default, in a new folder under runs/.")
    ] = None,
    bench: o.BenchName = "lab",
    overrides: o.Overrides = None,
    calibration: Annotated[
        Path | None, Option(metavar="FILE", help="Gives each mixer's a_max, beta_max and kappa.")
    ] = None,
    json: o.Json = False,
) -> None:
    """Find the beamformer and scalings of least energy. Limits come from the bench file."""
    from hil.bench.loading import with_overrides
    from hil.design.problem import MAX_CLIENTS
    from hil.design.solving import solve
    from hil.experiments.designing import FORMAT, VERSION, problem_for, summarise
    from hil.files.channels import read_channels
    from hil.files.documents import write_document

    config, checked = o.bench_and_calibration(bench, overrides, calibration)
    chosen = {"design.bs_weight": bs_weight, "design.method": method and method.value}
    config = with_overrides(config, {key: value for key, value in chosen.items() if value is not None})
    sizes, matrix = o.numbers(layer, "--layer"), read_channels(channels, variable)
    if len(sizes) != 3 or not all(1 <= size < 1e9 and size.is_integer() for size in sizes):
        raise InputError(f"--layer is {layer!r}. Give three whole numbers, such as 6,25,784.")
    matrix, shape = matrix.T if transpose else matrix, (int(sizes[0]), int(sizes[1]), int(sizes[2]))
    if matrix.shape[1] > MAX_CLIENTS:
        raise InputError(
            f"{channels} gives {matrix.shape[1]} clients; the limit is {MAX_CLIENTS}. "
            "If they are antennas, use --transpose."
        )
    path = o.output_file(out, "design.json", channels, calibration)
    problem = problem_for(config, matrix, o.numbers(epsilon, "--epsilon"), shape, checked, kappa, a_max)
    found = solve(problem, config.design.method, bound=bound)
    summary = summarise(config, found, shape)
    write_document(written := path(), FORMAT, VERSION, summary)
    if json:
        return print_json(summary | {"out": written})
    print_table([{key.replace("_", " "): value for key, value in row.items()} for row in summary["clients"]])
    limits = [
        name if name == "max_power" else f"{name} at {', '.join(map(str, where))}"
        for name, where in summary["active_limits"].items()
    ]
    gap = (
        f", at most {100 * max(0, found.objective / found.lower_bound - 1):.2f}% above the optimum"
        if found.lower_bound
        else ""
    )
    say(
        f"Base station   {summary['antennas']} antennas, {summary['bs_power_dbm']:.2f} dBm, "
        f"{summary['bs_energy_j']:.4g} J",
        f"Objective      {found.objective:.6g} J{gap}",
        f"Active limits  {'; '.join(limits) or 'none'}",
        f"Design         {written}",
    )
