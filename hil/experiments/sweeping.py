"""`hil sweep`: a run at every point of a grid, each kept in a journal as it finishes."""

import itertools
import math
import tempfile
from collections.abc import Mapping
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct
from scipy.special import stdtrit

from hil.bench.loading import parse_bench, with_overrides
from hil.bench.schema import BenchConfig
from hil.errors import DeviceError, HilError, InputError
from hil.experiments.opening import backend_for
from hil.experiments.record import Record, RunOptions, software
from hil.experiments.workers import spread
from hil.files.access import StrPath
from hil.files.documents import read_document, to_json, write_document
from hil.files.journal import Journal, new_folder, read_journal
from hil.files.tables import write_csv
from hil.mixer.record import Calibration
from hil.progress import Progress, silent

FORMAT, VERSION = "rf-hil sweep", 1
MAX_RUNS = 10_000
FIGURES = (
    "accuracy",
    "digital_accuracy",
    "paper_fj_per_mac",
    "transmitted_fj_per_mac",
    "measured_over_target",
    "airtime_s",
)


class Plan(Struct, frozen=True, kw_only=True):
    """Repeat r of every point has the seed `seed` + r, so that points differ only in what the grid
    changes."""

    created: str
    grid: dict[str, list[Any]]
    repeats: int
    seed: int
    options: RunOptions
    bench: dict[str, Any]
    calibration: Calibration | None
    software: dict[str, str]

    @property
    def points(self) -> list[dict[str, Any]]:
        return [
            dict(zip(self.grid, values, strict=True)) for values in itertools.product(*self.grid.values())
        ]

    def at(self, point: Mapping[str, Any]) -> tuple[BenchConfig, RunOptions, int]:
        options, keys = msgspec.to_builtins(self.options, str_keys=True), {}
        for key, value in point.items():
            name, _, inner = key.partition(".")
            if (name := name.replace("-", "_")) in options:
                own = isinstance(options[name], dict)
                options[name] = (
                    options[name] | {inner: value} if own else [value] if name == "digital" else value
                )
            elif key != "seed":
                keys[key] = value
        try:
            parsed = msgspec.convert(options, RunOptions, strict=False, str_keys=True)
        except msgspec.ValidationError as error:
            raise InputError(
                f"--grid gives {dict(point)}: {error}. Give values that hil run takes."
            ) from None
        return (
            with_overrides(parse_bench(self.bench, {"": "--grid"}), keys),
            parsed,
            point.get("seed", self.seed),
        )


class Outcome(Struct, frozen=True):
    point: int
    repeat: int
    figures: dict[str, float | None] = {}
    kind: str = ""
    error: str = ""


def run_point(task: bytes) -> bytes:
    """One run, wherever a worker is. Tasks and outcomes travel as JSON."""
    import torch

    from hil.experiments.running import finish_run

    torch.set_num_threads(1)  # so that sums are rounded alike however many workers there are
    plan, point, values, repeat = msgspec.json.decode(task, type=tuple[Plan, int, dict[str, Any], int])
    config, options, seed = plan.at(values)
    with tempfile.TemporaryDirectory() as folder:
        try:
            summary = finish_run(
                Record.create(folder, config, seed + repeat, options, plan.calibration)
            ).summary
        except HilError as error:
            if isinstance(error, DeviceError) and config.backend != "sim":
                raise
            return to_json(Outcome(point, repeat, error=str(error)))
    ratios = [
        (layer["measured_root_nmse"] or math.nan) / layer["target_root_nmse"] for layer in summary["layers"]
    ]
    figures = summary | {
        f"{count}_fj_per_mac": total for count, total in summary["client_fj_per_mac"].items()
    }
    figures["measured_over_target"] = np.max(ratios)
    return to_json(Outcome(point, repeat, {name: figures[name] for name in FIGURES}, summary["kind"]))


def _interval(values: list[float]) -> tuple[float | None, float | None, float | None]:
    """The mean and its 95% interval over repeats, by Student's t."""
    if len(values) < 2:
        return values[0] if values else None, None, None
    mean, half = (
        np.mean(values),
        stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(len(values)),
    )
    return float(mean), float(mean - half), float(mean + half)


class Sweep:
    def __init__(self, folder: StrPath) -> None:
        self.folder = Path(folder)
        if not (self.folder / "sweep.json").is_file():
            raise InputError(
                f"{folder} holds no sweep.json, so it is not a sweep. Name a folder that hil sweep wrote."
            )
        self.plan = read_document(
            self.folder / "sweep.json", FORMAT, VERSION, Plan, 200_000_000, "Restore it, or start anew."
        )

    @classmethod
    def create(
        cls,
        out: StrPath | None,
        config: BenchConfig,
        seed: int,
        options: RunOptions,
        calibration: Calibration | None,
        grid: dict[str, list[Any]],
        repeats: int,
    ) -> "Sweep":
        """Every point is checked now, so that a misspelt value does not wait an hour to show."""
        from hil.experiments.network import Network

        if not 0 < (runs := repeats * math.prod(map(len, grid.values()))) <= MAX_RUNS:
            raise InputError(
                f"The sweep has {runs:,} runs. Give a grid and --repeats that make 1 to {MAX_RUNS:,}."
            )
        plan = Plan(
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            grid=grid,
            repeats=repeats,
            seed=seed,
            options=options,
            bench=config.stored(),
            calibration=calibration,
            software=software(),
        )
        networks = {}
        for bench, own, own_seed in map(plan.at, plan.points):
            backend_for(bench, own_seed).close()
            networks[to_json(own), bench.clients.count] = own, bench.clients.count
        for own, clients in list(networks.values())[:: 1 + len(networks) // 50]:
            Network(own, clients)
        folder = new_folder(out, f"sweep-{config.name}")
        write_document(folder / "sweep.json", FORMAT, VERSION, plan)
        return cls(folder)

    def outcomes(self) -> dict[tuple[int, int], Outcome]:
        found = read_journal(self.folder / "journal.jsonl", Outcome)
        return dict(sorted({(outcome.point, outcome.repeat): outcome for outcome in found}.items()))

    def finish(self, workers: int | None, scheduler: str | None, progress: Progress = silent) -> None:
        plan, points = self.plan, self.plan.points
        if any(backend_for(plan.at(point)[0], 0).kind == "physical" for point in points):
            if scheduler is not None:
                raise InputError(
                    "Physical radios take one run at a time, on this host. Leave out --scheduler."
                )
            workers = 0
        with closing(Journal(self.folder / "journal.jsonl")) as journal:
            done, common = self.outcomes(), msgspec.structs.replace(plan, grid={})
            keys = [
                key for key in itertools.product(range(len(points)), range(plan.repeats)) if key not in done
            ]
            tasks = [to_json((common, point, points[point], repeat)) for point, repeat in keys]
            progress("Sweeping", len(done), len(done) + len(tasks))
            with closing(spread(run_point, tasks, workers, scheduler)) as outcomes:
                for count, outcome in enumerate(outcomes, len(done) + 1):
                    journal.append(msgspec.json.decode(outcome))
                    progress("Sweeping", count, len(done) + len(tasks))
        rows = (
            points[o.point] | {"repeat": o.repeat} | o.figures | {"error": o.error}
            for o in self.outcomes().values()
        )
        write_csv(self.folder / "runs.csv", rows)
        write_csv(self.folder / "points.csv", self.summary()["points"])

    def summary(self) -> dict[str, Any]:
        outcomes, rows = self.outcomes(), []
        for number, point in enumerate(self.plan.points):
            own = [
                outcomes[number, repeat]
                for repeat in range(self.plan.repeats)
                if (number, repeat) in outcomes
            ]
            row = point | {"runs": sum(not outcome.error for outcome in own)}
            for name in FIGURES:
                values = [value for outcome in own if (value := outcome.figures.get(name)) is not None]
                row |= dict(zip((name, f"{name}_low", f"{name}_high"), _interval(values), strict=True))
            rows.append(row | {"error": next((outcome.error for outcome in own if outcome.error), "")})
        kind = next((outcome.kind for outcome in outcomes.values() if outcome.kind), None)
        return {
            "points": rows,
            "grid": self.plan.grid,
            "repeats": self.plan.repeats,
            "kind": kind,
            "folder": str(self.folder),
        }
