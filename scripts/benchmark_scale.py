"""Time and peak memory of whole commands as the job grows."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np


def measure(label: str, *arguments: object) -> None:
    began = time.perf_counter()
    command = [sys.executable, "-m", "hil", *map(str, arguments)]
    _, status, usage = os.wait4(
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).pid, 0
    )
    verdict = (
        f"exit code {os.waitstatus_to_exitcode(status)}" if status else f"{usage.ru_maxrss / 1024:.0f} MB"
    )
    print(f"{label:42} {time.perf_counter() - began:7.1f} s {verdict:>12}", flush=True)


def main(folder: Path) -> None:
    for images in (300, 1000, 3000):
        measure(f"lab, {images} images", "run", "--images", images, "--out", folder / f"lab-{images}")
    rng = np.random.default_rng(0)
    for size in (1024, 2048, 4096):
        np.save(folder / "W.npy", rng.standard_normal((size, size), np.float32))
        np.save(folder / "X.npy", rng.standard_normal((4, size), np.float32))
        measure(
            f"lab, a {size} x {size} layer, 4 vectors",
            "mvm",
            folder / "W.npy",
            folder / "X.npy",
            "--out",
            folder / "Y.npy",
        )
    for images in (80, 160):
        waveform = "--bench", "paper", "--set", "sim.fidelity=waveform"
        measure(
            f"paper at waveform fidelity, {images} images",
            "run",
            *waveform,
            "--images",
            images,
            "--out",
            folder / f"paper-{images}",
        )
    lo, rf = rng.integers(-40, 14, 100_000), rng.integers(-60, -20, 100_000)
    rows = np.column_stack([lo, rf, np.minimum(lo, -3) + rf - 6 + 0.1 * rng.standard_normal(len(lo))])
    np.savetxt(folder / "sweep.csv", rows, "%.3f", ",", header="p_lo_dbm,p_rf_dbm,p_if_dbm", comments="")
    measure(
        "fitting a sweep of 100,000 rows",
        "calibrate",
        "fit",
        folder / "sweep.csv",
        "--out",
        folder / "fit.json",
    )
    measure("calibrating lab", "calibrate", "mixer", "--out", folder / "calibration.json")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
