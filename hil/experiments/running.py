"""The main job: calibrate, sound, design and infer, in rounds that each end in the journal."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from typing import Any

import msgspec

from hil.bench.seam import Layer
from hil.errors import InputError
from hil.experiments.crew import Crew, Scoreboard
from hil.experiments.network import Network
from hil.experiments.opening import open_config
from hil.experiments.record import LayerDesign, Record, Round, Setup
from hil.experiments.results import Results
from hil.files.documents import to_json, write_document
from hil.files.journal import Journal
from hil.nn.convert import convert, describe
from hil.nn.training import classify
from hil.nodes.bench import RadioBench
from hil.progress import Progress, silent

Opener = Callable[[Record, Network, Progress], AbstractContextManager[Crew]]
_PICTURES = 40


@contextmanager
def in_one_process(record: Record, network: Network, progress: Progress) -> Iterator[Crew]:
    with open_config(record.config, record.manifest.seed, record.calibration(), progress) as bench:
        yield Crew(bench, network)


def _design_of(layer: Layer) -> LayerDesign:
    point = layer.point
    fields = vars(point) | {
        "clients": [k + 1 for k in point.clients],
        "beamformer": point.beamformer.astype(complex),
    }
    return msgspec.json.decode(to_json(fields), type=LayerDesign)


class _Run:
    def __init__(self, record: Record, journal: Journal, progress: Progress) -> None:
        self.record, self.journal, self.progress = record, journal, progress
        self.setup: Setup | None = None
        self.state: dict[str, Any] = {}
        self.rounds = self.pictures = 0
        self.done: set[int] = set()
        self.layers: dict[str, Layer] = {}
        self._noted: dict[str, Any] = {}
        for entry in record.entries():
            self._count(entry)

    def _count(self, entry: Setup | Round) -> None:
        self.state = entry.state
        if isinstance(entry, Setup):
            self.setup = entry
        else:
            self.rounds, self.pictures = self.rounds + 1, self.pictures + len(entry.pictures)
            self.done.update(entry.images)

    def _checkpoint(self, crew: Crew) -> dict[str, Any]:
        """An entry's common fields, once the files that they rest on are saved."""
        bench, designs = crew.bench, {name: _design_of(layer) for name, layer in self.layers.items()}
        sounding, state = bench._sounding(), bench._state()
        if bench.calibration is not None and bench.calibration is not self._noted.get("calibration"):
            bench.calibration.save(self.record.calibration_path)
        if state["soundings"] != self.state.get("soundings"):
            self.record.save_sounding(state["soundings"], sounding)
        now = {"calibration": bench.calibration, "designs": designs, "radios": dict(bench._radios())}
        changed = {key: now[key] for key in ("designs", "radios") if now[key] != self._noted.get(key)}
        self._noted = now
        return {"state": state} | changed

    def _append(self, entry: Setup | Round) -> None:
        self.journal.append(entry)
        self._count(entry)

    def _prepare(self, crew: Crew) -> Setup | None:
        network, bench = crew.network, crew.bench
        bench.channels()  # calibrates and sounds
        targets = self.setup.targets if self.setup else network.targets(bench, self.progress)
        self.progress("Designing", 0, 1)
        analog = convert(
            network.model, bench, network.calibration_inputs, targets, digital=network.options.digital
        )
        self.progress("Designing", 1, 1)
        self.layers = describe(analog)["analog"]
        crew.load(analog)
        if self.setup:
            return None
        return Setup(
            kind=bench.kind,
            images=network.count,
            digests=network.digests,
            targets=targets,
            shapes={name: layer.weights.shape for name, layer in self.layers.items()},
            digital=describe(analog)["digital"],
            head=network.head(),
            **self._checkpoint(crew),
        )

    def _round(self, crew: Crew, waiting: list[int]) -> Round:
        network, scoreboard = crew.network, Scoreboard()
        for layer in self.layers.values():
            layer.usage.clear()
        if isinstance(crew.bench, RadioBench):
            crew.bench.label = f"{self.rounds + 1:05d}"
        finished = crew.classify(waiting, scoreboard if network.options.score else None)
        images, predictions = [row[0] for row in finished], [row[2] for row in finished]
        labels = None if network.data.labels is None else network.data.labels[images].tolist()
        digital = classify(network.model, network.inputs[images]).tolist() if images else []
        wrong = [
            image
            for image, got, right in zip(images, predictions, labels or digital, strict=True)
            if got != right
        ]
        return Round(
            number=self.rounds + 1,
            images=images,
            clients=[row[1] + 1 for row in finished],
            predictions=predictions,
            digital=digital,
            labels=labels,
            usage={name: dict(layer.usage) for name, layer in self.layers.items()},
            errors=scoreboard.errors,
            samples={} if self.done else scoreboard.samples,
            pictures={
                image: rows
                for image in wrong[: _PICTURES - self.pictures]
                if (rows := network.picture(image))
            },
            **self._checkpoint(crew),
        )

    def finish(self, opener: Opener) -> None:
        record, options = self.record, self.record.manifest.options
        if self.setup and len(self.done) >= self.setup.images:
            return
        network = Network(options, record.config.clients.count)
        for name, digest in self.setup.digests.items() if self.setup else ():
            if network.digests[name] != digest:
                raise InputError(
                    f"The {name} of {record.folder} changed since it began. "
                    "Put the old files back, or start a new run."
                )
        with opener(record, network, self.progress) as crew:
            if options.captures:
                crew.capture_into(record.captures)
            if self.setup:
                crew.bench._restore(self.state, record.sounding(self.state["soundings"]))
            if setup := crew.attempt(lambda: self._prepare(crew)):
                self._append(setup)
            waiting = [image for image in range(network.count) if image not in self.done]
            self.progress("Classifying", len(self.done), network.count)
            while crew.has_work(waiting):
                self._append(crew.attempt(lambda: self._round(crew, waiting)))
                waiting[:] = [image for image in waiting if image not in self.done]
                self.progress("Classifying", len(self.done), network.count)


def finish_run(record: Record, progress: Progress = silent, opener: Opener = in_one_process) -> Results:
    """Do whatever a run still lacks, and write its summary and its table of images."""
    with closing(Journal(record.journal_path)) as journal:
        _Run(record, journal, progress).finish(opener)
        results = Results(record.folder)
        write_document(record.folder / "summary.json", "rf-hil run summary", 1, results.summary)
        results.to_csv(record.folder / "results.csv")
    return results
