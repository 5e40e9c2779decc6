import logging
import os
import threading
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

import hil
from hil.link import messages as m
from hil.link.codec import MAX_MESSAGE_BYTES, Codec, ProtocolError
from hil.link.hub import ClientLostError, Hub
from hil.link.keys import Access, make_keys
from hil.link.spoke import Spoke
from hil.phy.clock import Clock
from tests.support import free_address, until

CODEC = Codec()
SAMPLES = [
    m.Hello(1, {"rate": 2.0}, 0.1),
    m.Tones(Clock(), 5, np.arange(3), np.ones(3, np.complex64), -3.0),
    m.Load([m.Step("affine", [0], [1], [np.ones((2, 2), np.float32), np.zeros(0)])]),
]


def frames_of(message):
    return [bytes(frame) for frame in CODEC.encode(7, message)]


@pytest.mark.parametrize("message", SAMPLES)
def test_messages_survive(message):
    number, got = CODEC.decode(frames_of(message))
    assert (number, repr(got)) == (7, repr(message))


@settings(max_examples=1500)
@given(
    st.sampled_from(SAMPLES),
    st.lists(
        st.tuples(st.integers(0, 9), st.integers(0, 300), st.integers(0, 3), st.binary(max_size=4)),
        max_size=3,
    ),
)
def test_a_damaged_message_is_refused_or_well_typed(message, edits):
    frames = frames_of(message)
    for frame, place, cut, patch in edits:
        old = frames[frame := frame % len(frames)]
        place %= len(old) + 1
        frames[frame] = old[:place] + patch + old[place + cut :]
    with suppress(ProtocolError):
        assert isinstance(CODEC.decode(frames)[1], m.Message)


@given(st.lists(st.binary(max_size=40), max_size=4))
def test_random_frames_are_refused(frames):
    with pytest.raises(ProtocolError):
        CODEC.decode([b"rf-hil/1", *frames])


class Link:
    def __init__(self, stack, access, timeout_s=30):
        self.stack, self.address, self.errors = stack, free_address(), []
        self.hub = stack.enter_context(closing(Hub(self.address, 0.2, timeout_s, access)))

    def client(self, number, handle, access=None):
        spoke = Spoke(self.address, 0.2, access or Access())

        def serve():
            with closing(spoke):
                try:
                    spoke.serve(lambda: m.Hello(number, {}), handle, lambda: None, 60)
                except hil.HilError as error:
                    self.errors.append(str(error))

        (thread := threading.Thread(target=serve)).start()
        self.stack.callback(thread.join)
        self.stack.callback(spoke.stopping.set)

    def until(self, condition):
        until(lambda: (self.hub.admit(0.05, lambda _: None), condition())[1], 30)


@pytest.fixture
def stack(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("hil"), "handlers", [caplog.handler])
    with ExitStack() as stack:
        yield stack


def test_a_repeated_request_is_done_once(stack):
    link, calls = Link(stack, Access()), []
    link.client(
        0, lambda request: (calls.append(request), threading.Event().wait(0.7), m.Time(len(calls)))[2]
    )
    link.until(lambda: link.hub.members)
    assert [link.hub.ask({0: m.Now()})[0].index for _ in range(2)] == [1, 2]


def test_a_client_that_never_answers_is_dropped(stack):
    link, released = Link(stack, Access(), timeout_s=0.5), threading.Event()
    link.client(0, lambda _: (released.wait(), m.Done())[1])
    link.until(lambda: link.hub.members)
    with pytest.raises(ClientLostError, match="no answer"):
        link.hub.ask({0: m.Now()})
    released.set()


def test_bad_messages_are_logged_and_the_node_carries_on(stack, caplog):
    link = Link(stack, Access())
    stranger = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.DEALER))
    stranger.linger = 0
    stranger.connect(f"tcp://{link.address}")
    for frames, words in (
        ([b"hello"], "not an rf-hil message"),
        ([b"rf-hil/2", b""], "link version '2'"),
        ([b"rf-hil/1", b"\xc1"], "malformed"),
        ([b"rf-hil/1", bytes(MAX_MESSAGE_BYTES)], "the limit is"),
    ):
        stranger.send_multipart(frames)
        link.until(lambda words=words: words in caplog.text)
    link.client(0, lambda _: m.Time(3))
    link.until(lambda: link.hub.members)
    assert link.hub.ask({0: m.Now()})[0].index == 3


def test_only_listed_keys_get_in(stack, caplog):
    make_keys("keys", 2)
    unlisted = Access.load("keys", 1)
    Path("keys/client-2.key").unlink()
    link = Link(stack, Access.load("keys"))
    link.client(1, lambda _: m.Done(), unlisted)
    link.until(lambda: link.errors)
    link.client(2, lambda _: m.Done())
    link.until(lambda: len(link.errors) == 2)
    link.client(0, lambda _: m.Done(), Access.load("keys", 0))
    link.until(lambda: link.hub.members)
    assert list(link.hub.members) == [0]
    assert "not among the allowed" in caplog.text
    assert all("refused the handshake" in error for error in link.errors)


def test_keys_are_private_kept_and_needed(cli):
    assert cli("keys", "--clients", 1).code == 0
    before = Path("keys/station.key_secret").read_text()
    assert len(cli("keys", "--clients", 2, "--json").json["made"]) == 2
    assert Path("keys/station.key_secret").read_text() == before
    assert not any(path.stat().st_mode & 0o077 for path in [Path("keys"), *Path("keys").iterdir()])
    with pytest.raises(hil.InputError, match="needs keys"):
        Access().check("0.0.0.0")
    os.chmod("keys/station.key_secret", 0o644)  # noqa: PTH101
    cli("bs", "--keys", "keys").refused(2, "chmod 600")
