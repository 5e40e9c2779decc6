"""`hil train`, `hil reproduce`, `hil report` and `hil replay`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hil.cli import options as o
from hil.cli.output import print_json, print_table, progress_bars, say
from hil.errors import InputError


def train(
    data: Annotated[
        Path, Option(metavar="DIR", help="The folder of the full MNIST IDX files, gzipped or not.")
    ],
    epochs: Annotated[
        int, Option(min=1, max=1000, metavar="N", help="Passes over the training images.")
    ] = 12,
    noise: Annotated[
        float, Option(min=0, max=10, metavar="E", help="Train through this root NMSE on every layer.")
    ] = 0.0,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Safetensors. By default, in a new folder under runs/.")
    ] = None,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Train the paper's LeNet, and score it on the test images."""
    import torch

    from hil.nn import training
    from hil.nn.datasets import load_split
    from hil.nn.models import adapt, save_weights

    if noise != noise:
        raise InputError("--noise is NaN. Give a root NMSE such as 0.5.")
    digits, test, path = (
        load_split(data, "train"),
        load_split(data, "t10k"),
        o.output_file(out, "lenet.safetensors"),
    )
    with progress_bars() as progress:
        model = training.train(digits, epochs, seed, noise, progress)
    save_weights(
        model,
        written := path(),
        f"hil train --epochs {epochs}{f' --noise {noise:g}' * bool(noise)} --seed {seed}",
    )
    accuracy = (
        (training.classify(model, adapt(model, test.inputs)) == torch.tensor(test.labels))
        .double()
        .mean()
        .item()
    )
    if json:
        return print_json({"accuracy": accuracy, "images": len(test), "out": written})
    say(f"Digital accuracy {100 * accuracy:.2f}% on {len(test)} test images. Wrote {written}.")


def reproduce(
    quick: Annotated[
        bool, Option("--quick", help="Fewer points, images and antennas: a check, not the paper's settings.")
    ] = False,
    only: Annotated[
        list[str] | None, Option(metavar="FIGURE", help="Make only this figure. Repeatable.")
    ] = None,
    out: o.Folder = None,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Make the paper's figures and ours, as PNG and CSV."""
    from hil.experiments import paper
    from hil.experiments.paper.figure import Settings
    from hil.experiments.wording import PROVENANCE

    with progress_bars() as progress:
        folder, found = paper.reproduce(out, only or (), Settings(quick, seed, progress))
    if json:
        return print_json({"folder": folder, "kind": "simulated", "quick": quick, "figures": found})
    print_table(
        [
            {"figure": name, "quantity": key, "value": value}
            for name, own in found.items()
            for key, value in own.items()
        ]
    )
    say(f"The figures are in {folder}.", PROVENANCE["simulated"])


def report(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="A run, a sweep or a calibration; a calibration's file also does.")
    ],
    csv: Annotated[Path | None, Option(metavar="FILE", help="Also export a run's images as CSV.")] = None,
    json: o.Json = False,
) -> None:
    """Remake the report of a run, a sweep or a calibration."""
    from hil.experiments.reports import write_report
    from hil.experiments.results import load_results

    if csv is not None:
        load_results(folder).to_csv(csv)
    path = write_report(folder)
    print_json({"report": path}) if json else say(f"Wrote {path}.")


def replay(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="A run made with --captures, or a folder of captures.")
    ],
    json: o.Json = False,
) -> None:
    """Decode stored captures again, without radios."""
    from hil.experiments import captures

    with progress_bars() as progress:
        found = captures.replay(folder, progress)
    if not found["matches"]:
        raise InputError(
            f"The captures in {folder} do not give the run's outputs: products differ by up to "
            f"{found['largest_difference']:.2g}. "
            "Restore the files, or replay with the release that made them."
        )
    if json:
        return print_json(found)
    say(
        f"Decoded {found['captures']} captures. "
        f"Their products differ from the run's by at most {found['largest_difference']:.2g}."
    )
    say(*[f"All {found['images']} images got the same class again."] * bool(found["images"]))
