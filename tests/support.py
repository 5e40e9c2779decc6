import json
import random
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"


def gaussian(seed, *shape, real=False):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(shape) if real else rng.standard_normal((*shape, 2)).view(complex)[..., 0]


def error(got, exact):
    return float(np.linalg.norm(got - exact) / np.linalg.norm(exact))


def db(ratio):
    return 20 * np.log10(ratio)


def circuit_table(ring):
    return np.genfromtxt(DATA / f"ring_{ring}_mvm.csv", delimiter=",", names=True)


def sets(**keys):
    """--set options, with __ for the dot."""
    return [part for key, value in keys.items() for part in ("--set", f"{key.replace('__', '.')}={value}")]


def free_address():
    """On loopback, with the next port free too. Below the ephemeral range, so that no connection takes it."""
    while True:
        port = random.SystemRandom().randrange(15000, 30000)
        try:
            with socket.create_server(("127.0.0.1", port)), socket.create_server(("127.0.0.1", port + 1)):
                return f"127.0.0.1:{port}"
        except OSError:
            continue


def until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


def finished_images(folder):
    """Read without the product's code: (image, prediction) for each whole line of the journal."""
    path = Path(folder, "journal.jsonl")
    entries = map(json.loads, path.read_bytes().split(b"\n")[:-1] if path.exists() else [])
    return [
        pair
        for e in entries
        if e["entry"] == "round"
        for pair in zip(e["images"], e["predictions"], strict=True)
    ]


class Process(subprocess.Popen):
    def __init__(self, command, stem, **options):
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._out.open("w") as out, self._err.open("w") as err:
            super().__init__(list(map(str, command)), stdout=out, stderr=err, **options)

    @property
    def out(self):
        return self._out.read_text()

    @property
    def err(self):
        return self._err.read_text()

    def ends(self, code=0):
        assert self.wait(300) == code, self.err
        assert "Traceback" not in self.err
        return self

    def result(self):
        return json.loads(self.ends().out)


class Processes:
    def __init__(self, folder):
        self._folder, self._started = folder, []

    def command(self, *command, **options):
        self._started.append(Process(command, self._folder / f"process-{len(self._started)}", **options))
        return self._started[-1]

    def __call__(self, *arguments, within=(), **options):
        return self.command(*within, sys.executable, "-m", "hil", *arguments, **options)

    def close(self):
        for process in self._started:
            process.kill()
            process.wait()
