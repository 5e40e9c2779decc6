"""A client's way through a network, one request at a time."""

from collections.abc import Generator
from typing import Protocol

import numpy as np

from hil.bench.steps import run_steps
from hil.link import messages as m
from hil.nodes.client import Client
from hil.nodes.reckoning import Work


class OwnImages(Protocol):
    """A client's own inputs. Neither they nor their classes ever cross the link."""

    @property
    def remaining(self) -> np.ndarray: ...

    def finish(self, predictions: list[int]) -> None:
        """Keep the classes of the first remaining inputs."""


class Program:
    def __init__(self, client: Client, shared: np.ndarray | None, own: OwnImages | None) -> None:
        self._client, self._shared, self._own = client, shared, own
        self._steps: list[m.Step] = []
        self._running: Generator[m.Message, None, None] | None = None

    def __call__(self, request: m.Message) -> m.Message:
        work = self._client.work
        match request:
            case m.Load():
                self._steps = request.steps
                return m.Done()
            case m.Deal():
                self._running = self._classify(request)
                return next(self._running)
            case m.Advance() if self._running is not None:
                return next(self._running)
            case m.Score() if work is not None and self._own is None:
                return m.Scores(work.inputs, work.outputs())
        raise ValueError("it comes out of turn")

    def _classify(self, deal: m.Deal) -> Generator[m.Message, None, None]:
        batch = self._own.remaining[: deal.own] if self._own else np.asarray(self._shared)[deal.images]
        classes: list[int] = []
        try:
            if len(batch):
                running = run_steps(self._steps, batch)
                layer, vectors = next(running)
                while True:
                    self._client.work = work = Work(vectors)
                    yield m.Waiting(layer, len(vectors))
                    layer, vectors = running.send(work.outputs())
        except StopIteration as stop:
            classes = (abs(stop.value) if np.iscomplexobj(stop.value) else stop.value).argmax(axis=1).tolist()
        self._client.work = None
        if self._own is None:
            yield m.Finished(classes)
        else:
            self._own.finish(classes)
            yield m.Finished([], len(self._own.remaining))
