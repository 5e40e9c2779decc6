"""A base station and clients as processes of their own. HIL_KILLS sets how often each kind is killed."""

import os
import random
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import torch

import hil
from hil.nn.datasets import load_data
from hil.nn.models import load_model
from sim_backend.mixer import RINGS
from tests.support import finished_images, free_address, sets, until

KILLS = int(os.environ.get("HIL_KILLS", "2"))
TWO = "--bench", "wired", *sets(clients__count=2, link__heartbeat_s=0.3)


class Tap:
    """Relays a link, and keeps what passes each way."""

    def __init__(self, address):
        self.streams, self._target = [], ("127.0.0.1", int(address.split(":")[1]))
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                ends = self.listener.accept()[0], socket.create_connection(self._target)
                for pair in (ends, ends[::-1]):
                    threading.Thread(target=self._relay, args=pair, daemon=True).start()

    def _relay(self, source, sink):
        self.streams.append(kept := bytearray())
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError):
            while data := source.recv(1 << 16):
                kept += data
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def messages(self):
        """Each as one run of bytes, by ZeroMQ's framing."""
        for stream in self.streams:
            at, message = 64, b""
            while at < len(stream):
                flags, width = stream[at], 8 if stream[at] & 2 else 1
                start = at + 1 + width
                at = start + int.from_bytes(stream[at + 1 : start], "big")
                message += bytes(-len(message) % 8) + stream[start:at]
                if not flags & 1:
                    yield message
                    message = b""


def holds(traffic, values):
    """Whether the bytes hold a run of numbers in proportion to `values`, as real or complex floats."""
    unit = values / np.linalg.norm(values)
    for dtype in ("<f4", "<f8", "<c8", "<c16"):
        with np.errstate(all="ignore"):
            numbers = np.frombuffer(traffic[: len(traffic) // 16 * 16], dtype).astype(complex)
            numbers[~(abs(numbers) < 1e30)] = 0
            power = np.convolve(abs(numbers) ** 2, np.ones(len(unit)), "valid")
            if ((abs(np.correlate(numbers, unit)) ** 2 > 0.999 * power) & (power > 1e-30)).any():
                return True
    return False


def test_ten_clients_match_one_process_and_leak_nothing(cli, spawn):
    hil.fit_sweep(RINGS["ring"]).save("ring.json")
    options = (
        "--calibration",
        "ring.json",
        *sets(clients__count=10, base_station__antennas=16, waveform__sounding_tones=24),
        "--images",
        30,
        "--epsilon",
        0.3,
        "--json",
    )
    station = spawn("bs", "--listen", address := free_address(), "--gather", 200, *options)
    until(lambda: "Listening" in station.err)
    tap = Tap(address)
    clients = [spawn("client", "--id", k, "--connect", tap.address) for k in range(1, 11)]
    spread, together = station.result(), cli("run", *options).json
    for client in clients:
        client.ends()
    tap.listener.close()
    assert spread["predictions"] == together["predictions"]
    assert [layer["measured_root_nmse"] for layer in spread["layers"]] == pytest.approx(
        [layer["measured_root_nmse"] for layer in together["layers"]], rel=0.02
    )

    scoring, rest = [], []
    for message in tap.messages():
        (scoring if b"Scores" in message[:64] else rest).append(message + bytes(-len(message) % 16))
    model, image = load_model(), load_data()[0].inputs[0]
    patch, first_scores = image[0, 6:11, 6:11].ravel(), b"".join(m for m in scoring if len(m) > 200_000)
    assert holds(first_scores, patch)
    rest = b"".join(rest)
    assert not holds(rest, patch)
    assert not holds(rest, image[0, 8])
    for name, weights in model.state_dict().items():
        if weights.ndim > 1:
            assert not holds(rest, weights[1].flatten()[:25].numpy()), name
    assert holds(rest, model.fc1.bias[:25].detach().numpy())
    # The activations that the clients really had are in their scores; none of them is anywhere else.
    for message in [m for m in scoring if len(m) < 20_000][::6]:
        inputs = np.frombuffer(message, "<f4")[40:200]
        assert not np.count_nonzero(inputs) > 20 or not holds(rest, inputs.astype(float))


def test_a_client_needs_no_torch_and_keeps_its_own_images_and_target(spawn):
    data = load_data()[0][40:60]
    np.savez("mine.npz", images=data.inputs[:, 0], labels=data.labels)
    script = "import sys; from hil.cli.main import invoke\n"
    script += "sys.exit(invoke(sys.argv[1:]) or bool({'torch', 'cvxpy'} & {*sys.modules}))"
    link = "--connect", (address := free_address()), *TWO
    own = spawn.command(
        sys.executable,
        "-c",
        script,
        "client",
        "--id",
        2,
        *link,
        "--own",
        "mine.npz",
        "--epsilon",
        0.15,
        "--out",
        "mine",
        "--json",
    )
    other = spawn("client", "--id", 1, *link)
    station = spawn("bs", "--listen", address, *TWO, "--images", 64, "--gather", 200, "--json")
    stranger = spawn("client", "--id", 2, *link, *sets(radio__bandwidth_hz=20e6))
    run = station.result()
    assert "radio.bandwidth_hz" in stranger.ends(2).err
    assert other.ends().out
    assert own.result()["predictions"] == load_model()(torch.from_numpy(data.inputs)).argmax(1).tolist()
    assert len(Path("mine/own-images.csv").read_text().splitlines()) == 21
    first, second = run["layers"][0]["clients"]
    assert (first["target_root_nmse"], second["target_root_nmse"], second["measured_root_nmse"]) == (
        0.1,
        pytest.approx(0.15),
        None,
    )
    assert run["images"] == 64


def kill_at_random(process, rng, folder="run"):
    """Mostly in mid-round, and sometimes while it is starting. Returns what had been finished."""
    before = len(finished_images(folder))
    until(lambda: Path(folder, "run.json").exists())
    if rng.random() < 0.7:
        until(lambda: len(finished_images(folder)) > before)
        time.sleep(rng.uniform(0, 0.2))
    else:
        time.sleep(rng.uniform(0, 2.5))
    process.kill()
    process.wait()
    return finished_images(folder)


def check_nothing_lost(kept, images):
    final = finished_images("run")
    assert all(final[: len(earlier)] == earlier for earlier in kept)
    assert sorted(image for image, _ in final) == list(range(images))
    assert any(0 < len(earlier) < images for earlier in kept)


def test_a_killed_run_resumes_to_the_same_predictions(cli, spawn):
    options, rng = ("--images", images := 72 * KILLS + 48, "--epsilon", 0.6, "--json"), random.Random(1)
    kept = [
        kill_at_random(spawn("run", *(("--resume", "run") if n else (*options, "--out", "run"))), rng)
        for n in range(KILLS)
    ]
    assert (
        cli("run", "--resume", "run", "--json").json["predictions"]
        == cli("run", *options).json["predictions"]
    )
    check_nothing_lost(kept, images)


def test_a_killed_base_station_resumes_to_the_same_predictions(cli, spawn):
    options, rng = (*TWO, "--images", images := 48 * KILLS + 48, "--epsilon", 0.6, "--json"), random.Random(1)
    link = "--listen", (address := free_address()), "--gather", 200
    clients = [spawn("client", "--id", k, "--connect", address, *TWO) for k in (1, 2)]
    kept = [
        kill_at_random(spawn("bs", *link, *(("--resume", "run") if n else (*options, "--out", "run"))), rng)
        for n in range(KILLS)
    ]
    resumed = spawn("bs", *link, "--resume", "run", "--json").result()
    assert all("the transmitter is off" in client.ends().err for client in clients)
    check_nothing_lost(kept, images)
    clients = [spawn("client", "--id", k, "--connect", address, *TWO) for k in (1, 2)]
    assert resumed["predictions"] == spawn("bs", *link, *options).result()["predictions"]


def test_killed_clients_lose_no_image(spawn):
    images, rng, address = 64 * KILLS + 64, random.Random(1), free_address()
    station = spawn(
        "bs", "--listen", address, *TWO, "--images", images, "--gather", 0, "--out", "run", "--json"
    )
    kept = [
        kill_at_random(spawn("client", "--id", 1 + n % 2, "--connect", address, *TWO), rng)
        for n in range(KILLS)
    ]
    for k in (1, 2):
        spawn("client", "--id", k, "--connect", address, *TWO)
    run = station.result()
    check_nothing_lost(kept, images)
    assert run["accuracy"] >= run["digital_accuracy"] - 0.03
    assert "dealt again" in station.err


def test_a_cut_and_restored_cable(cli, spawn):
    """Between two network namespaces of the test's own."""

    def namespace(*command):
        holder = spawn.command(*command, "sh", "-c", "echo; exec sleep 600")
        until(lambda: holder.out)
        return holder.pid, ["nsenter", "-t", holder.pid, "-U", "-n", "--preserve-credentials"]

    def ip(host, words):
        spawn.command(*host, "ip", *words.split()).ends()

    _, here = namespace("unshare", "-rn")
    pid, there = namespace(*here, "unshare", "-n")
    ip(here, f"link add name near type veth peer name far netns {pid}")
    for host, name, number in ((here, "near", 1), (there, "far", 2)):
        ip(host, f"address add 192.0.2.{number}/24 dev {name}")
        ip(host, f"link set {name} up")
    assert cli("keys").code == 0
    common = "--bench", "wired", *sets(link__heartbeat_s=0.3)
    assert "needs keys" in spawn("bs", "--listen", "192.0.2.1:5570", within=here).ends(2).err
    station = spawn(
        "bs",
        "--listen",
        "192.0.2.1:5570",
        "--keys",
        "keys",
        *common,
        "--images",
        160,
        "--out",
        "run",
        "--json",
        within=here,
    )
    client = spawn(
        "client", "--id", 1, "--connect", "192.0.2.1:5570", "--keys", "keys", *common, within=there
    )
    kept = until(lambda: finished_images("run"))
    ip(there, "link set far down")
    until(lambda: "the transmitter is off" in client.err and "dealt again" in station.err)
    ip(there, "link set far up")
    assert station.result()["accuracy"] > 0.95
    client.ends()
    check_nothing_lost([kept], 160)


def test_an_emulated_bench_over_two_processes(spawn):
    bench = "--bench", "emulated-iio", *sets(clients__count=1, sim__clock_ppm=3)
    client = spawn("client", "--id", 1, "--connect", address := free_address(), *bench, "--captures", "kept")
    run = spawn("bs", "--listen", address, *bench, "--images", 2, "--json").result()
    assert (run["kind"], run["predictions"], client.wait(60)) == ("emulated", [7, 2], 0)
    assert spawn("replay", "kept", "--json").result()["captures"] >= 5
