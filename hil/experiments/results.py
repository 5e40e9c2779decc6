"""Reading a run back: its images, and the figures that sum it up."""

import math
from collections import Counter, defaultdict
from functools import cached_property
from typing import Any

import numpy as np

from hil.errors import InputError
from hil.experiments.record import LayerDesign, Record, Round, Setup
from hil.files.access import StrPath
from hil.files.tables import write_csv

COLUMNS = ("image", "client", "label", "prediction", "digital_prediction", "round")
PARTS = ("waveform", "adc", "decoding")


def wilson_interval(right: int, total: int) -> tuple[float, float]:
    """The 95% interval of a proportion."""
    z = 1.959964
    centre, half = right + z**2 / 2, z * math.sqrt(right * (total - right) / total + z**2 / 4)
    return max(0.0, (centre - half) / (total + z**2)), min(1.0, (centre + half) / (total + z**2))


def fj_per_mac(usage: Any) -> dict[str, dict[str, float]]:
    """Each count's parts, from a layer's `usage` or a sum of them."""
    scale = 1e15 / (usage.get("macs") or math.inf)
    return {
        count: {part: scale * usage.get(f"{count}_{part}_j", 0.0) for part in PARTS}
        for count in ("paper", "transmitted")
    }


def totals(usage: Any) -> dict[str, float]:
    return {count: sum(parts.values()) for count, parts in fj_per_mac(usage).items()}


class Results:
    """A run, finished or not.

    Attributes:
        images: one row for each finished image, in image order. Clients are numbered from 1.
    """

    def __init__(self, folder: StrPath) -> None:
        self._record = Record(folder)
        self.folder = self._record.folder
        self.images: list[dict[str, Any]] = []
        self._usage: dict[str, Any] = defaultdict(Counter)
        self._errors: dict[str, dict[int, np.ndarray]] = defaultdict(lambda: defaultdict(lambda: np.zeros(3)))
        self._designs: dict[str, dict[int, LayerDesign]] = defaultdict(dict)
        self._samples: dict[str, list[tuple[float, float]]] = {}
        self._pictures: dict[int, list[bytes]] = {}
        self._radios: dict[str, Any] = {}
        setup = None
        for entry in self._record.entries():
            self._soundings = entry.state["soundings"]
            self._radios |= entry.radios
            for name, design in entry.designs.items():
                self._designs[name] |= dict.fromkeys([0, *design.clients], design)  # under 0, the latest
            if isinstance(entry, Setup):
                setup = entry
            else:
                self._take(entry)
        if setup is None:
            raise InputError(f"{folder} stopped before its first image. Finish it with hil run --resume.")
        self._setup = setup
        self.images.sort(key=lambda row: row["image"])

    def _take(self, entry: Round) -> None:
        labels: list[Any] = entry.labels or [None] * len(entry.images)
        for row in zip(entry.images, entry.clients, labels, entry.predictions, entry.digital, strict=True):
            self.images.append(dict(zip(COLUMNS, (*row, entry.number), strict=True)))
        for name, usage in entry.usage.items():
            self._usage[name].update(usage)
        for name, by_client in entry.errors.items():
            for client, sums in by_client.items():
                self._errors[name][client] += sums
        self._samples |= entry.samples
        self._pictures |= entry.pictures

    def _layer(self, name: str, shape: tuple[int, int]) -> dict[str, Any]:
        clients: list[dict[str, Any]] = []
        designs = self._designs[name]
        for k, design in sorted(designs.items())[1:]:
            at, (measured, predicted, count) = design.clients.index(k), self._errors[name][k]
            clients.append(
                {
                    "client": k,
                    "target_root_nmse": design.target_root_nmse[at],
                    "predicted_root_nmse": math.sqrt(predicted / count)
                    if count
                    else design.predicted_root_nmse[at],
                    "measured_root_nmse": math.sqrt(measured / count) if count else None,
                    "outputs": int(count),
                }
                | {key: getattr(design, key)[at] for key in ("floor_root_nmse", "lo_dbm", "rf_dbm")}
            )
        scored = [client for client in clients if client["outputs"]]

        def pooled(key: str) -> float | None:
            values = [client[key] for client in scored or clients]
            if len(set(values)) == 1:
                return values[0]
            return math.sqrt(
                np.average(np.square(values), weights=[client["outputs"] for client in scored] or None)
            )

        layout = ("bs_power_dbm", "predistorted", "rows", "guard_tones", "pilot_interval_samples")
        return (
            {"name": name, "outputs": shape[0], "inputs": shape[1]}
            | {key: pooled(key) for key in ("target_root_nmse", "predicted_root_nmse", "measured_root_nmse")}
            | {key: getattr(designs[0], key) for key in layout}
            | {
                "client_fj_per_mac": totals(self._usage[name]),
                "airtime_s": self._usage[name]["airtime_s"],
                "clients": clients,
            }
        )

    def _share(self, column: str, other: str) -> float | None:
        rows = [row[column] == row[other] for row in self.images if row[other] is not None]
        return sum(rows) / len(rows) if rows else None

    @cached_property
    def summary(self) -> dict[str, Any]:
        """What `hil run --json` prints."""
        manifest, count, accuracy = (
            self._record.manifest,
            len(self.images),
            self._share("prediction", "label"),
        )
        usage: Any = sum(self._usage.values(), Counter())
        scale = 1e15 / (usage["macs"] or math.inf)
        return {
            "images": count,
            "accuracy": accuracy,
            "accuracy_interval": None
            if accuracy is None
            else wilson_interval(round(accuracy * count), count),
            "digital_accuracy": self._share("digital_prediction", "label"),
            "agreement": self._share("prediction", "digital_prediction"),
            "predictions": [row["prediction"] for row in self.images],
            "layers": [self._layer(name, shape) for name, shape in self._setup.shapes.items()],
            "digital_layers": self._setup.digital,
            "client_fj_per_mac": totals(usage),
            "client_fj_per_mac_parts": fj_per_mac(usage),
            "full_rate_adc_fj_per_mac": scale * usage["full_rate_adc_j"],
            "bs_fj_per_mac": {name: scale * usage[f"{name}_bs_j"] for name in ("paper", "transmitted")},
            "digital_fj_per_mac": 1e3 * manifest.bench["energy"]["digital_pj_per_mac"],
            "airtime_s": float(usage["airtime_s"]),
            "paper_airtime_s": float(usage["paper_airtime_s"]),
            "bench": manifest.bench["name"],
            "kind": self._setup.kind,
            "fidelity": "model" if "draws" in self._setup.state else "waveform",
            "seed": manifest.seed,
            "soundings": self._soundings,
            "finished": count >= self._setup.images,
            "folder": str(self.folder),
        }

    def to_pandas(self) -> Any:
        """`images` as a DataFrame."""
        try:
            import pandas
        except ImportError:
            raise InputError("pandas is not installed. Run: pip install pandas") from None
        return pandas.DataFrame(self.images, columns=list(COLUMNS))

    def to_csv(self, path: StrPath) -> None:
        write_csv(path, self.images, COLUMNS)


def load_results(folder: StrPath) -> Results:
    """Open the folder of a run."""
    return Results(folder)
