"""Options that several commands share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from typer import Option

from hil.errors import InputError

if TYPE_CHECKING:
    from hil.bench.schema import BenchConfig
    from hil.mixer.record import Calibration

Key = TypeVar("Key")

BenchName = Annotated[
    str,
    Option(
        "--bench",
        metavar="NAME|FILE",
        help="lab, wired, paper, emulated-iio, emulated-soapy, or a bench file.",
    ),
]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a key of the bench file. Repeatable."),
]
Seed = Annotated[
    int, Option(min=0, max=(1 << 62), metavar="N", help="Fixes everything random in a simulation.")
]
CalibrationFile = Annotated[
    Path | None,
    Option("--calibration", metavar="FILE", help="From hil calibrate. Without it, one is measured first."),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object; progress goes to standard error.")]
Folder = Annotated[
    Path | None,
    Option("--out", metavar="DIR", help="A new or empty folder. By default, a new one under runs/."),
]
Data = Annotated[
    str | None,
    Option(
        metavar="DIR|FILE",
        help="A folder of MNIST IDX files, or a .npz file. By default, the shipped sample.",
    ),
]
Keys = Annotated[
    Path | None,
    Option("--keys", metavar="DIR", help="Keys from hil keys; needed for any address but loopback."),
]
Wait = Annotated[
    float, Option("--wait", min=0, metavar="SECONDS", help="How long to wait for the other end.")
]
ADDRESS = "127.0.0.1:5570"


def bench_and_calibration(
    bench: str, overrides: list[str] | None, path: Path | None
) -> "tuple[BenchConfig, Calibration | None]":
    """Both are read and checked before anything is written or opened."""
    from hil.bench.loading import load_bench
    from hil.experiments.opening import backend_for, checked_calibration

    config = load_bench(bench, overrides or ())
    return config, checked_calibration(backend_for(config, 0), path)


def numbers(text: str, option: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"{option} is {text!r}. Give numbers with a decimal point, and commas between them."
        ) from None


def pairs(
    items: Sequence[str] | None, option: str, key: Callable[[str], Key], example: str
) -> dict[Key, float]:
    found = {}
    for item in items or ():
        name, _, value = item.rpartition("=")
        try:
            found[key(name.strip())] = float(value)
        except ValueError:
            raise InputError(f"{option} is {item!r}. Write it as {option} {example}.") from None
    return found


def output_file(chosen: Path | None, name: str, *inputs: Path | None) -> Callable[[], Path]:
    """Check --out now, and make a default folder only when there is something to put in it."""
    from hil.files.access import check_writable
    from hil.files.journal import new_folder

    if chosen is None:
        return lambda: new_folder(None, Path(name).stem) / name
    path = chosen / name if chosen.is_dir() or (not chosen.suffix and name.endswith(".json")) else chosen
    if path.exists() and any(other and other.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"--out {path} is also an input. Choose another name.")
    check_writable(path)
    return lambda: path
