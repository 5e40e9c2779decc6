import json
import shutil
import signal
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas
import pytest
import sigmf

import hil
from hil.files.journal import Journal
from tests.support import finished_images, sets, until

WIRED = "run", "--bench", "wired", "--images", 40, "--epsilon", 0.6, "--json"


def test_lab_meets_the_target_at_every_client_and_layer(cli):
    run = cli("run", "--images", 1000, "--out", "run", "--json").json
    assert run["accuracy"] >= run["digital_accuracy"] - 0.01
    assert all(
        0.07 < client["measured_root_nmse"] < 0.11 for layer in run["layers"] for client in layer["clients"]
    )
    table = hil.load_results("run").to_pandas()
    assert table["prediction"].tolist() == run["predictions"]
    assert (table["prediction"] == table["label"]).mean() == run["accuracy"]
    assert (table["client"] == table["image"] % 3 + 1).all()
    assert pandas.read_csv("run/results.csv").equals(table)
    setup = json.loads(Path("run/journal.jsonl").read_text().splitlines()[0])
    assert setup["radios"]["client 2"]["tx_hz"] == 1.2e9
    assert len(setup["designs"]["fc3"]["beamformer"]) == 4
    assert json.loads(Path("run/run.json").read_text())["software"]["numpy"] == np.__version__
    cli("run", "--out", "run").refused(2, "exists")


def test_targets_by_layer_client_and_bits(cli):
    options = (
        "--layer-epsilon",
        "fc1=0.3",
        "--client-epsilon",
        "2=0.2",
        "--bits",
        "conv2=4",
        "--digital",
        "fc3",
    )
    run = cli("run", "--bench", "paper", *options, "--json").json
    found = {
        layer["name"]: [client["measured_root_nmse"] for client in layer["clients"][:2]]
        for layer in run["layers"]
    }
    for name, target in {"conv1": 0.1, "conv2": 0.154, "fc1": 0.3, "fc2": 0.1}.items():
        assert found.pop(name) == pytest.approx([target, 2 * target], rel=0.06)
    assert (found, list(run["digital_layers"])) == ({}, ["fc3"])


def test_the_chosen_layout_costs_less_than_the_papers(cli):
    fixed, auto = (
        cli("run", "--bench", "paper", *sets(waveform__layout=name), "--json").json
        for name in ("fixed", "auto")
    )
    assert auto["client_fj_per_mac"]["transmitted"] < 0.95 * fixed["client_fj_per_mac"]["transmitted"]


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        (["--images", 3001], 2, "--data"),
        (["--images", 0], 2, "--images"),
        (["--epsilon", "nan"], 2, "above 0"),
        (["--epsilon", 1e-7], 3, "the best this bench can reach"),
        (["--weights", "lenet-robst"], 2, "Did you mean lenet-robust?"),
        (["--layer-epsilon", "conv3=1"], 2, "Did you mean"),
        (["--data", "nowhere"], 2, "no such folder"),
        (["--set", "sim.noise"], 2, "KEY=VALUE"),
        (["--captures"], 2, "sim.fidelity=waveform"),
        (["--resume", "."], 2, "Leave out"),
    ],
)
def test_a_refused_run_leaves_nothing_behind(cli, options, code, words):
    cli("run", "--bench", "paper", "--out", "run", *options).refused(code, words)
    assert not Path("run").exists()


def test_a_truncated_or_damaged_record(cli):
    whole = cli(*WIRED, "--out", "whole").json
    journal = Path("whole/journal.jsonl").read_bytes()
    for share in (0.01, 0.7):
        shutil.copytree("whole", f"cut{share}")
        Path(f"cut{share}/journal.jsonl").write_bytes(journal[: int(share * len(journal))])
        if share < 0.1:
            Path(f"cut{share}/calibration.json").unlink()
        assert cli("run", "--resume", f"cut{share}", "--json").json["predictions"] == whole["predictions"]
    with closing(Journal(Path("whole/journal.jsonl"))):
        cli("run", "--resume", "whole").refused(2, "in use")
    Path("whole/journal.jsonl").write_bytes(damaged := journal.replace(b'"number":2', b'"number"?2'))
    cli("run", "--resume", "whole").refused(2, "line 3 is damaged")
    assert Path("whole/journal.jsonl").read_bytes() == damaged
    Path("whole/run.json").write_text("{")
    cli("run", "--resume", "whole").refused(2, "run.json is damaged")


def test_a_full_disk(cli, spawn):
    """On a small file system in a mount namespace of the test's own."""
    options = "run", "--bench", "paper", "--images", 3000, "--epsilon", 0.5, "--json"
    script = f'mount -t tmpfs -o size=224k none disk; "{sys.executable}" -m hil "$@"; code=$?; '
    script += "cp -r disk/run saved; exit $code"
    Path("disk").mkdir()
    process = spawn.command("unshare", "-rm", "sh", "-c", script, "sh", *options, "--out", "disk/run").ends(2)
    assert "No space left" in process.err
    assert "--resume" in process.err
    assert 0 < len(finished_images("saved")) < 3000
    assert cli("run", "--resume", "saved", "--json").json["predictions"] == cli(*options).json["predictions"]


def test_ctrl_c_says_how_to_go_on(spawn):
    process = spawn("run", "--bench", "wired", "--images", 3000, "--out", "run")
    until(lambda: finished_images("run"))
    process.send_signal(signal.SIGINT)
    assert "hil run --resume run" in process.ends(130).err


def test_captures_validate_and_replay(cli):
    run = cli("run", "--images", 5, "--epsilon", 0.6, "--captures", "--out", "run", "--json").json
    paths = sorted(Path("run/captures").glob("*.sigmf-meta"))
    for path in paths:
        sigmf.fromfile(str(path)).validate()
    again = cli("replay", "run", "--json").json
    assert (again["captures"], again["predictions"], again["largest_difference"]) == (
        len(paths),
        run["predictions"],
        0,
    )
    data = paths[0].with_suffix(".sigmf-data")
    data.write_bytes(data.read_bytes()[::-1])
    cli("replay", "run").refused(2, "cannot be replayed")
    cli("replay", ".").refused(2, "--captures")
