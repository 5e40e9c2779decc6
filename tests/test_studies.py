"""Sweeps, the paper's figures, and reports."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import psutil
import pytest
import scipy.stats

from hil.experiments.paper import FIGURES
from hil.experiments.results import wilson_interval
from sim_backend.mixer import RINGS
from tests.support import free_address, sets, until

SWEEP = (
    "sweep",
    "--bench",
    "paper",
    "--images",
    100,
    "--grid",
    "epsilon=0.4,1e-7",
    "--grid",
    "clients.count=2,3",
    "--repeats",
    2,
    "--json",
)
HOSTILE = "<img src=x onerror=document.title=1>$\\x{$"


def test_a_sweep_is_the_same_however_it_is_run(cli, spawn):
    def lines(folder):
        path = Path(folder, "journal.jsonl")
        return path.read_text().count("\n") if path.exists() else 0

    points = cli(*SWEEP, "--workers", 1, "--out", "one").json["points"]
    runs = pandas.read_csv("one/runs.csv").query("epsilon == 0.4 and `clients.count` == 3")["accuracy"]
    assert (
        runs.iloc[1]
        == cli(
            "run",
            "--bench",
            "paper",
            "--images",
            100,
            "--epsilon",
            0.4,
            *sets(clients__count=3),
            "--seed",
            1,
            "--json",
        ).json["accuracy"]
    )
    assert (points[1]["accuracy_low"], points[1]["accuracy_high"]) == pytest.approx(
        scipy.stats.t.interval(0.95, 1, runs.mean(), runs.sem())
    )
    assert (points[2]["runs"], "out of reach" in points[2]["error"]) == (0, True)

    local = spawn(*SWEEP, "--workers", 2, "--out", "two")
    until(lambda: lines("two"))
    max(psutil.Process(local.pid).children(), key=lambda child: child.memory_info().rss).kill()
    assert local.result()["points"] == points

    kept = Path("one/journal.jsonl").read_text()
    Path("one/journal.jsonl").write_text(kept[: kept.index("\n") + 20])
    host, port = (address := free_address()).split(":")
    dask = shutil.which("dask", path=f"{Path(sys.executable).parent}")
    spawn.command(
        dask,
        "scheduler",
        "--host",
        host,
        "--port",
        port,
        "--no-dashboard",
        "--dashboard-address",
        f"{host}:0",
    )
    options = (
        "--host",
        host,
        "--nthreads",
        1,
        "--no-nanny",
        "--no-dashboard",
        "--dashboard-address",
        f"{host}:0",
    )
    workers = [spawn.command(dask, "worker", address, *options) for _ in range(2)]
    until(lambda: all("Registered to" in worker.err for worker in workers))
    cluster = spawn("sweep", "--resume", "one", "--scheduler", address, "--json")
    until(lambda: lines("one") > 1)
    workers[0].kill()
    assert cluster.result()["points"] == points
    assert lines("one") == 8


def test_a_bad_grid_is_refused_at_once(cli):
    for grid, words in (
        ("sim.nosie=1,2", "sim.noise"),
        ("images=a,b", "images"),
        ("epsilon", "--grid"),
        ("weights=lenet,x", "No weights"),
    ):
        cli("sweep", "--grid", grid).refused(2, words)
    cli("sweep", "--grid", "epsilon=0.1,0.2", "--repeats", 9999).refused(2, "10,000")
    assert not Path("runs").exists()
    cli("sweep", "--grid", "epsilon=0.1", *sets(backend="hardware"), "--scheduler", "127.0.0.1:1").refused(
        2, "one run at a time"
    )


@pytest.mark.pictures
def test_reproduce(cli):
    figures = cli("reproduce", "--quick", "--out", "paper", "--json").json["figures"]
    for name in FIGURES:
        assert Path(f"paper/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert len(pandas.read_csv(f"paper/{name}.csv")) > 1
    assert figures["accuracy-energy"]["paper_at_0.1"] == pytest.approx(57.9, abs=0.05)
    assert (
        figures["ring-accuracy"]["tightest_target_met_plain"]
        > figures["ring-accuracy"]["tightest_target_met_predistorted"]
    )
    for _, frontier in pandas.read_csv("paper/trade-off.csv").groupby("distance_m"):
        assert (np.diff(frontier["client_fj_per_mac"]) > -1e-3).all()
    cli("reproduce", "--only", "runtim").refused(2, "Did you mean runtime?")


def test_the_interval_of_an_accuracy():
    assert wilson_interval(298, 300) == pytest.approx(
        scipy.stats.binomtest(298, 300).proportion_ci(method="wilson")
    )


def rendered(path, tmp_path):
    """The page as Chromium holds it once loaded."""
    flags = (
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
    )
    flags += (
        f"user-data-dir={tmp_path / 'profile'}",
        "host-resolver-rules=MAP * ~NOTFOUND",
        "dump-dom",
        *["no-sandbox"] * (os.geteuid() == 0),
    )
    command = [shutil.which("chromium"), *(f"--{flag}" for flag in flags), Path(path).absolute().as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    assert all(source.startswith("data:image/png") for source in re.findall(r'<img src="([^"]*)"', page))
    assert "&lt;img src=x" in page
    return page


@pytest.mark.pictures
def test_reports_are_whole_and_names_stay_text(cli, tmp_path):
    assert (
        cli(
            "run", "--bench", "wired", "--images", 16, "--epsilon", 0.9, *sets(name=HOSTILE), "--out", "run"
        ).code
        == 0
    )
    Path("run/report.html").unlink()
    assert cli("report", "run", "--csv", "images.csv").code == 0
    page = rendered("run/report.html", tmp_path)
    assert re.findall("<h2>(.*?)</h2>", page) == [
        "Error of each layer and client",
        "Analog against digital outputs",
        "Mixer curves and IF spectrum",
        "Energy",
        "Misclassified",
        "Record",
    ]
    table = pandas.read_csv("images.csv")
    assert page.count("<figcaption>") == (table["label"] != table["prediction"]).sum() > 0
    assert "No physical radio took part" in page

    shutil.copy(RINGS["ring"], f"{HOSTILE}.csv")
    assert cli("calibrate", "fit", f"{HOSTILE}.csv", "--out", "fit").code == 0
    assert "LO threshold" in rendered(cli("report", "fit", "--json").json["report"], tmp_path)
    assert (
        cli(
            "sweep",
            "--bench",
            "paper",
            "--images",
            5,
            "--grid",
            f"name=a,{HOSTILE}",
            "--repeats",
            1,
            "--workers",
            1,
            "--out",
            "sweep",
        ).code
        == 0
    )
    assert "95% intervals" in rendered("sweep/report.html", tmp_path)
    cli("report", ".").refused(2, "holds no run")
