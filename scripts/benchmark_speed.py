"""The cost of one more LeNet image, beside a transform of an image's samples and torch's own forward pass."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from statistics import median

import numpy as np
import scipy.fft
import torch

import hil
from hil.bench.loading import load_bench
from hil.experiments.record import Record, RunOptions
from hil.experiments.running import finish_run
from hil.nn.datasets import load_data
from hil.nn.models import load_model


def seconds(job: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        job()
        times.append(time.perf_counter() - began)
    return median(times[1:])


def image_seconds(layout: str) -> float:
    """In a real run, with its scoring and its journal, from the second round on."""
    marks: list[tuple[float, int]] = []

    def mark(task: str, done: int, total: int) -> None:
        if task == "Classifying" and done:
            marks.append((time.perf_counter(), done))

    with tempfile.TemporaryDirectory() as folder:
        config = load_bench("lab", {"waveform.layout": layout, "waveform.pack_real_rows": layout == "auto"})
        finish_run(Record.create(folder, config, 0, RunOptions(images=480), None), mark)
    return (marks[-1][0] - marks[0][0]) / (marks[-1][1] - marks[0][1])


@torch.no_grad()
def main() -> None:
    samples = np.random.default_rng(0).standard_normal(2 * 670_000, np.float32).view(np.complex64)
    baseline = seconds(lambda: scipy.fft.ifft(scipy.fft.fft(samples)), 15)
    print(f"baseline: a transform of 670,000 samples and its inverse take {1e3 * baseline:.1f} ms")
    for layout, name in (("auto", "as shipped"), ("fixed", "in the paper's layout, unpacked")):
        image = image_seconds(layout)
        print(
            f"one more image on lab, {name}: {1e3 * image:.1f} ms, {image / baseline:.2f} times the baseline"
        )
    model, (scored, others) = load_model(), load_data()
    with hil.open_bench("paper") as bench:
        analog = hil.convert(model, bench, others.inputs)
        for size in (1, 100, 1000):
            batch = torch.from_numpy(scored.inputs[:size])
            plain, ours = (seconds(lambda m=m, batch=batch: m(batch), 30) for m in (model, analog))
            print(
                f"model fidelity, batch of {size}: {1e3 * ours:.2f} ms, {ours / plain:.2f} times torch's own"
            )
    helping = seconds(
        lambda: subprocess.run([sys.executable, "-m", "hil", "--help"], capture_output=True, check=True), 5
    )
    print(f"hil --help: {helping:.2f} s")


if __name__ == "__main__":
    main()
