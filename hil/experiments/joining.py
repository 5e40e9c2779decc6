"""`hil client`: one client as a process of its own. It imports neither torch nor a solver."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct

from hil.bench.backends import connect
from hil.bench.schema import BenchConfig
from hil.blas import single_threaded
from hil.devices.radio import Radio
from hil.errors import InputError
from hil.files.access import check_writable
from hil.files.journal import Journal, read_journal
from hil.files.tables import write_csv
from hil.link.keys import Access, split_address
from hil.link.messages import Hello
from hil.link.spoke import Spoke
from hil.nn.datasets import Dataset, load_data
from hil.nodes.client import Client
from hil.nodes.program import Program


class _Classified(Struct):
    data: str
    predictions: list[int]
    version: int = 1


class OwnImages:
    """A client's own inputs. With a folder, their classes are kept there, and a restart goes on from them."""

    def __init__(self, data: Dataset, folder: Path | None) -> None:
        self._data, self._digest, self._folder, self._journal = data, data.digest, folder, None
        self._predictions: list[int] = []
        if folder is not None:
            self._journal = Journal(check_writable(folder / "own-images.jsonl"))
            for entry in read_journal(self._journal.path, _Classified):
                if entry.data != self._digest:
                    raise InputError(f"{folder} holds the classes of other images. Choose another --out.")
                self._predictions += entry.predictions

    @property
    def remaining(self) -> np.ndarray:
        return self._data.inputs[len(self._predictions) :]

    def finish(self, predictions: list[int]) -> None:
        if self._journal is not None:
            self._journal.append(_Classified(self._digest, predictions))
        self._predictions += predictions

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()

    def summary(self) -> dict[str, Any]:
        found, labels = self._predictions, self._data.labels
        if self._folder is not None:
            rows = (
                {"image": i, "label": None if labels is None else labels[i], "prediction": p}
                for i, p in enumerate(found)
            )
            write_csv(self._folder / "own-images.csv", rows)
        accuracy = float(np.mean(labels[: len(found)] == found)) if labels is not None and found else None
        return {"images": len(found), "accuracy": accuracy, "predictions": found}


def join(
    config: BenchConfig,
    index: int,
    address: str,
    access: Access,
    *,
    wait_s: float,
    epsilon: float | None = None,
    data: str | None = None,
    own: OwnImages | None = None,
    captures: Path | None = None,
) -> None:
    """Serve the base station at `address` until its run is over."""
    backend, host = connect(config, 0), split_address(address)[0]
    shared_images = None if own else load_data(data)[0]
    digest = shared_images.digest if shared_images else ""

    def open_radio(shared: dict[str, str]) -> Radio:
        backend.join(host, shared, access)
        return backend.open_client(index)

    def hello() -> Hello:
        return Hello(index, config.shared(), epsilon, len(own.remaining) if own else None, digest)

    with ExitStack() as cleanup:
        cleanup.callback(backend.close)
        cleanup.enter_context(single_threaded())
        spoke = cleanup.enter_context(closing(Spoke(address, config.link.heartbeat_s, access)))
        client = cleanup.enter_context(closing(Client(config, index, open_radio)))
        client.program = Program(client, shared_images.inputs if shared_images else None, own)
        if captures is not None:
            from hil.experiments.captures import CaptureWriter

            client.recorder = CaptureWriter(captures, client)
        spoke.serve(hello, client.handle, client.close, wait_s)
