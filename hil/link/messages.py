"""The messages of the link. The base station asks, and each client answers.

Clients are counted from 0. Amplitudes are in sqrt(mW) at the mixer's ports, by the client's bench file.
"""

from typing import Any, Literal

import numpy as np
from msgspec import Struct

from hil.phy.clock import Clock
from hil.phy.equaliser import Pilots
from hil.phy.frames import Frame
from hil.phy.tones import Tiling


class Message(Struct, tag=True, frozen=True, eq=False):
    pass


class Hello(Message, frozen=True):
    """A client asks to join, with its radio settings, its own target and the count of its own images."""

    client: int
    shared: dict[str, float]
    epsilon: float | None = None
    own_images: int | None = None
    data_digest: str = ""


class Refused(Message, frozen=True):
    """The base station turns a client away."""

    reason: str


class Welcome(Message, frozen=True):
    """Open your radio; `shared` locates a simulated or emulated one."""

    shared: dict[str, str]


class Opened(Message, frozen=True):
    """What a client's radio read back."""

    name: str
    sample_rate_hz: float
    settings: dict[str, Any]


class Now(Message, frozen=True):
    """Read your sample clock."""


class Time(Message, frozen=True):
    """A client's sample index."""

    index: int


class Listen(Message, frozen=True):
    """Send the preamble at your index `at`, and look for the base station's."""

    at: int
    window: int
    amplitude: float
    weight_carrier_hz: float
    if_gain_db: float


class Arrivals(Message, frozen=True):
    """How late each chirp came, in samples. In cycles a sample: where IF bin 0 lies, how far that is from
    where it should, and how much of that the client will make up before it transmits."""

    found: bool
    own: float = 0.0
    station: float = 0.0
    frequency: float = 0.0
    offset: float = 0.0
    shift: float = 0.0
    snr_db: float = 0.0


class Tones(Message, frozen=True):
    """Send stepped tones to meet the base station's, and read the IF."""

    clock: Clock
    at: int
    bins: np.ndarray
    amplitudes: np.ndarray
    if_gain_db: float


class Readings(Message, frozen=True):
    """The IF amplitude of each step."""

    values: np.ndarray


class Hold(Message, frozen=True):
    """Send one tone for a power meter, and answer at once."""

    at: int
    length: int
    amplitude: float


class Product(Message, frozen=True):
    """Multiply some of the inputs you hold, or those of a seeded probe, by the tiles on air."""

    clock: Clock
    at: int
    frame: Frame
    tiling: Tiling
    first_vector: int
    first_tile: int
    input_scale: float
    input_gains: np.ndarray
    tile_factors: np.ndarray
    output_scale: float
    pilot: np.ndarray
    expected: np.ndarray
    noise: float
    if_gain_db: float
    real: bool
    label: str = ""
    probe: int | None = None


class Decoded(Message, frozen=True):
    """What the pilots showed, and the energy sent in mW samples. Products come back only for a probe."""

    pilots: Pilots
    energy: float
    products: np.ndarray | None = None
    spectrum_db: np.ndarray | None = None


class Step(Struct, frozen=True, eq=False):
    """One step of a network as a client runs it. `arrays` hold biases and scales, never a weight matrix."""

    op: str
    inputs: list[int]
    sizes: list[int] = []
    arrays: list[np.ndarray] = []


class Load(Message, frozen=True):
    """The digital steps of the network."""

    steps: list[Step]


class Deal(Message, frozen=True):
    """Start on these images of the shared set, or on so many of your own."""

    images: list[int]
    own: int = 0


class Advance(Message, frozen=True):
    """Finish the layer in hand, and go on to the next."""


class Waiting(Message, frozen=True):
    """A client holds so many input vectors for a layer."""

    layer: int
    vectors: int


class Finished(Message, frozen=True):
    """The classes of the dealt images, or how many of its own a client has left."""

    predictions: list[int]
    own_left: int = 0


class Score(Message, frozen=True):
    """The explicit scoring step: hand over the inputs and outputs of the layer in hand."""


class Scores(Message, frozen=True):
    """A layer's inputs and analog outputs."""

    inputs: np.ndarray
    outputs: np.ndarray


class Stop(Message, frozen=True):
    """Turn your transmitter off."""


class Bye(Message, frozen=True):
    """The run is over, or a client is leaving. `error` says why, if it failed."""

    error: str = ""
    exit_code: int = 4


class Ping(Message, frozen=True):
    """Shows whether a peer is still connected. It gets no answer."""


class Done(Message, frozen=True):
    """A request needed no other answer."""


class Again(Message, frozen=True):
    """The burst failed in a way that another try can mend."""

    reason: Literal["late", "lost", "gain"]
    detail: str
    gain_change_db: float = 0.0


class Fault(Message, frozen=True):
    """A request failed for good."""

    message: str
    exit_code: int = 4
