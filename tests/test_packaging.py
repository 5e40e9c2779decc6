"""rf-hil installed away from the checkout. Its dependencies are borrowed from this environment."""

import shutil
import sys
import sysconfig
import zipfile
from pathlib import Path

from tests.support import ROOT

PACKAGES = ("hil", "calibration", "sim_backend", "firmware_configs")


def test_a_wheel_from_a_git_url_runs(spawn, tmp_path):
    def run(*command):
        return spawn.command(*command).ends().out

    for name in PACKAGES:
        shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    wanted = {str(p.relative_to("source")) for p in Path("source").rglob("*") if p.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    git = "git", "-C", "source", "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for words in ("init -q", "add .", "commit -q -m test"):
        run(*git, *words.split())
    pip, offline = (sys.executable, "-m", "pip"), ("--no-deps", "--no-index", "--no-build-isolation")
    run(*pip, "wheel", *offline, "--no-cache-dir", f"git+{(tmp_path / 'source').as_uri()}")
    shutil.rmtree("source")
    (wheel,) = Path().glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info" not in name} == wanted

    run(sys.executable, "-m", "venv", "--without-pip", "venv")
    run(*pip, "--python", "venv/bin/python", "install", *offline, wheel)
    # A folder that a .pth file names has its own .pth files ignored, so the checkout stays out of sight.
    (next(Path("venv/lib").glob("*/site-packages")) / "borrowed.pth").write_text(
        sysconfig.get_path("purelib")
    )
    for name in PACKAGES:
        assert str(tmp_path) in run("venv/bin/python", "-c", f"import {name}; print({name}.__file__)")
    options = "--bench", "wired", "--images", 3, "--epsilon", 0.3, "--weights", "lenet-robust", "--json"
    assert spawn.command("venv/bin/hil", "run", *options).result()["predictions"] == [7, 2, 1]
