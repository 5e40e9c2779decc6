"""A run's folder: what it was asked to do, and a journal of what it has done."""

import platform
import shutil
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any, Literal

import numpy as np
from msgspec import Struct

from hil.bench.loading import parse_bench
from hil.bench.schema import BenchConfig
from hil.errors import InputError
from hil.files.access import StrPath, atomic_write
from hil.files.arrays import read_npz
from hil.files.documents import read_document, write_document
from hil.files.journal import new_folder, read_journal
from hil.mixer.record import Calibration

FORMAT, VERSION = "rf-hil run", 1
DEFAULT_IMAGES = 300
_PACKAGES = ("rf-hil", "numpy", "scipy", "torch", "numba", "cvxpy", "pyzmq", "pyadi-iio", "pylibiio")


class RunOptions(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The options of `hil run`.

    Clients are numbered from 1; in `bits`, the name "" stands for every layer.
    """

    images: int | None = None
    epsilon: float = 0.1
    precision: Literal["uniform", "mixed"] = "uniform"
    weights: str | None = None
    model: str | None = None
    data: str | None = None
    layer_epsilon: dict[str, float] = {}
    client_epsilon: dict[int, float] = {}
    bits: dict[str, float] = {}
    digital: list[str] = []
    captures: bool = False
    score: bool = True


class Manifest(Struct, frozen=True, kw_only=True):
    created: str
    options: RunOptions
    seed: int
    bench: dict[str, Any]
    software: dict[str, str]


class LayerDesign(Struct, frozen=True, kw_only=True):
    """An `OperatingPoint`, with clients numbered from 1."""

    clients: list[int]
    target_root_nmse: list[float]
    predicted_root_nmse: list[float]
    floor_root_nmse: list[float]
    lo_dbm: list[float]
    rf_dbm: list[float]
    beamformer: list[tuple[float, float]]
    bs_power_dbm: float
    predistorted: bool
    rows: int
    guard_tones: int
    pilot_interval_samples: int


class Entry(Struct, frozen=True, kw_only=True, tag_field="entry", tag=str.lower):
    """`state` lets the run go on from here. `designs` and `radios` are empty unless they have changed."""

    state: dict[str, Any]
    designs: dict[str, LayerDesign] = {}
    radios: dict[str, Any] = {}


class Setup(Entry, frozen=True):
    """`head` is the bias of the last analog layer, if that layer gives the network's output."""

    kind: str
    images: int
    digests: dict[str, str]
    targets: dict[str, list[float]]
    shapes: dict[str, tuple[int, int]]
    digital: dict[str, str]
    head: list[float] | None


class Round(Entry, frozen=True):
    """Finished images. For each layer and client, `errors` holds the summed squared error over S_ref, the
    same as predicted, and the number of outputs."""

    number: int
    images: list[int]
    clients: list[int]
    predictions: list[int]
    digital: list[int]
    labels: list[int] | None
    usage: dict[str, dict[str, float]]
    errors: dict[str, dict[int, tuple[float, float, int]]]
    samples: dict[str, list[tuple[float, float]]] = {}
    pictures: dict[int, list[bytes]] = {}


def software() -> dict[str, str]:
    found = {"python": platform.python_version(), "system": f"{platform.system()} {platform.machine()}"}
    return found | {d.name: d.version for name in _PACKAGES for d in metadata.distributions(name=name)}


class Record:
    def __init__(self, folder: StrPath) -> None:
        self.folder = Path(folder)
        self.journal_path, self.captures = self.folder / "journal.jsonl", self.folder / "captures"
        self.calibration_path, path = self.folder / "calibration.json", self.folder / "run.json"
        if not path.is_file():
            raise InputError(
                f"{folder} holds no run.json, so it is not a run. "
                "Name a folder that hil run wrote, or start anew."
            )
        self.manifest = read_document(
            path, FORMAT, VERSION, Manifest, 10_000_000, "Restore it, or start a new run."
        )

    @classmethod
    def create(
        cls,
        out: StrPath | None,
        config: BenchConfig,
        seed: int,
        options: RunOptions,
        calibration: Calibration | None,
    ) -> "Record":
        folder, created = new_folder(out, config.name), datetime.now(UTC).isoformat(timespec="seconds")
        if calibration is not None:
            calibration.save(folder / "calibration.json")
        manifest = Manifest(
            created=created, options=options, seed=seed, bench=config.stored(), software=software()
        )
        write_document(folder / "run.json", FORMAT, VERSION, manifest)
        return cls(folder)

    def discard(self, keep_folder: bool) -> None:
        """Remove a run that was refused before its first product, so that its name can be used again."""
        for path in (self.folder / "run.json", self.journal_path, self.calibration_path):
            path.unlink(missing_ok=True)
        shutil.rmtree(self.folder / "soundings", ignore_errors=True)
        if not (keep_folder or any(self.folder.iterdir())):
            self.folder.rmdir()

    @property
    def config(self) -> BenchConfig:
        return parse_bench(self.manifest.bench, {"": str(self.folder / "run.json")})

    def calibration(self) -> Calibration | None:
        return Calibration.load(self.calibration_path) if self.calibration_path.exists() else None

    def entries(self) -> Iterator[Setup | Round]:
        return read_journal(self.journal_path, Setup | Round)

    def sounding_path(self, number: int) -> Path:
        return self.folder / "soundings" / f"{number:05d}.npz"

    def save_sounding(self, number: int, arrays: dict[str, Any]) -> None:
        with atomic_write(self.sounding_path(number)) as file:
            np.savez(file, **arrays)

    def sounding(self, number: int) -> dict[str, np.ndarray]:
        return read_npz(self.sounding_path(number))
