"""Files as people really save them."""

import gzip
from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from hil import InputError
from hil.bench.loading import load_bench, parse_bench
from hil.files.channels import read_channels
from hil.files.sweeps import read_sweep
from hil.files.tables import write_csv
from hil.nn.datasets import SHIPPED, load_data
from tests.support import gaussian

POINTS = [[-10, -30.5, -46.25], [0, -30.5, -37.125]]
H = np.array([[1.5 + 2j, -1e-3 - 2.5e-3j], [-1j, 4]])


def saved(text, encoding="utf-8", name="file.csv"):
    Path(name).write_bytes(text.encode(encoding))
    return name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "p_lo_dbm,p_rf_dbm,p_if_dbm\n-10,-30.5,-46.25\n0,-30.5,-37.125\n",
        "Mischer März;;\r\n\r\nLO (dBm);RF (dBm);IF (dBm)\r\n-10;-30,5;-46,25\r\n;;\r\n0;-30,5;-37,125",
        "IF power\tNote\tLO POWER\tRF power\n"
        "-46.25 dBm\tx\t0.1 mW\t-30.5 dBm\n-37.125dBm\t\t1000 µW\t-30.5 dBm\n",
        'LO [mW],RF,IF,LO freq (MHz)\n"0,1","-30,5","-46,25",915\n1,"-30,5","-37,125",915\n2,-30,n/a,915\n',
        "# log\nLO RF IF\ndBm dBm dBm\n-10  -30.5 -46.25\n  0  -30.5 -37.125\n",
    ],
)
def test_sweeps(text, encoding):
    sweep = read_sweep(saved(text, encoding))
    assert np.column_stack([sweep.lo_dbm, sweep.rf_dbm, sweep.if_dbm]) == pytest.approx(np.array(POINTS))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("lo,rf\n1,2\n", "no column for IF"),
        ("lo,rf,if,IF 2\n1,2,3,4\n", "could each be IF"),
        ("lo,rf,if\n1,2,oops\n", "line 2, column 3: 'oops'"),
        ("lo,rf,if\n-10,-30,5,-46,25\n", "decimal marks"),
        ("lo (V),rf,if\n1,2,3\n", "not a power"),
        ("lo,rf,if\n" + "1,2,3\n" * 1_002_000, "limit is 500,000"),
    ],
    ids=range(6),
)
def test_bad_sweeps(text, words):
    with pytest.raises(InputError, match=words):
        read_sweep(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "1.5+2i,-0.001-0.0025i\n0-1i,4+0i\n",
        " (1.5e+00+2.0e+00j) (-1.0e-03+-2.5e-03j)\n (0-1j) (4+0j)\n",
        "Messung;\r\nUE 1;UE 2\r\n1,5+2i;-1E-03-2,5E-03i\r\n-i;4\r\n\r\n",
        "antenna,a,b\n1,1.5 + 2i,-0.001 - 0.0025i\n2,-1J,4\n",
        "h1_re,h1_im,h2_re,h2_im\n1.5,2,-0.001,-0.0025\n0,-1,4,0\n",
        "   1.5000 + 2.0000i  -0.0010 - 0.0025i\n   0.0000 - 1.0000i   4.0000 + 0.0000i\n",
    ],
)
def test_channels_as_text(text):
    assert read_channels(saved(text)) == pytest.approx(H)


@given(
    st.integers(1, 6), st.integers(1, 5), st.sampled_from(["npy", "mat", "numpy", "numpy spaces", "pandas"])
)
def test_channels_as_libraries_write_them(antennas, clients, writer):
    channels = gaussian(0, antennas, clients) * 1e-4
    with Path("H").open("wb") as file:
        {
            "npy": lambda: np.save(file, channels),
            "mat": lambda: savemat(file, {"G": channels}),
            "numpy": lambda: np.savetxt(file, channels, delimiter=","),
            "numpy spaces": lambda: np.savetxt(file, channels),
            "pandas": lambda: pandas.DataFrame(channels).to_csv(file),
        }[writer]()
    assert read_channels("H") == pytest.approx(channels, abs=1e-15)


def test_bad_channels():
    savemat("two.mat", {"A": H, "B": 2 * H})
    assert read_channels("two.mat", "B") == pytest.approx(2 * H)
    for name, words in (
        ("two.mat", "--variable"),
        (saved("MATLAB 7.3 MAT-file" + " " * 200, name="new.mat"), "-v7"),
        (saved("1+2i,3\n4\n", name="ragged.csv"), "line 2: 1 cells"),
        (saved("1+2i,3\n4,NaN\n", name="nan.csv"), "line 2, column 2"),
    ):
        with pytest.raises(InputError, match=words):
            read_channels(name)


@given(
    st.text(alphabet="0123456789,;.\t\n -+eij\"'#LORFIdBmW()[]=", max_size=80),
    st.sampled_from(["", "lo,rf,if\n"]),
)
def test_any_text_is_read_or_refused(text, header):
    for reader in (read_sweep, read_channels, load_bench):
        try:
            assert reader(saved(header + text)) is not None
        except InputError as error:
            assert "file.csv" in str(error)  # noqa: PT017


def test_a_bench_file_from_windows():
    config = load_bench(
        saved(
            'base = "wired"\r\n[SIM]\r\nNoise = False\r\nmixer = \u201cideal\u201d\r\n', "utf-16", "b.toml"
        ),
        ["clients.count=2"],
    )
    assert (config.name, config.sim["noise"], config.sim["mixer"], config.clients.count) == (
        "b",
        False,
        "ideal",
        2,
    )
    assert parse_bench(config.stored(), {"": "x"}).stored() == config.stored()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[radio]\nsample_rate = 1e6", ["b.toml, line 2", "Did you mean radio.sample_rate_hz"]),
        (
            "[clients]\ncount = 0\nrf_pad_db = 'x'",
            ["line 2: clients.count is '0'", "line 3: clients.rf_pad_db"],
        ),
        ("[radio]\nlead_s = 0,5", ["not valid TOML", "decimal point"]),
        ("version = 2", ["reads version 1"]),
        ("base = 'lab'\n[sim]\nnosie = true", ["line 3", "sim.noise"]),
        ("backend = 'simm'", ["Did you mean sim?"]),
        ("[client.4]\nrf_pad_db = 1", ["[client.4]"]),
    ],
)
def test_bad_bench_files(cli, text, words):
    cli("run", "--bench", saved(text, name="b.toml")).refused(2, *words)
    assert not Path("runs").exists()


def test_idx_files_gzipped_or_not():
    for path in SHIPPED.glob("*.gz"):
        Path(path.stem.replace("-idx", ".idx")).write_bytes(gzip.decompress(path.read_bytes()))
    assert load_data(".")[0].digest == load_data()[0].digest
    images = Path("t10k-images.idx3-ubyte")
    images.write_bytes(images.read_bytes()[:-5])
    with pytest.raises(InputError, match="Download it again"):
        load_data(".")


def test_npz_files():
    np.savez("keras.npz", x_test=np.full((5, 4), 255, np.uint8), y_test=np.arange(5), x_train=np.ones((7, 4)))
    scored, others = load_data("keras.npz")
    assert (scored.inputs.max(), len(scored), len(others), others.labels) == (1, 5, 7, None)
    for arrays, words in (
        ({"q": H}, "Name the inputs"),
        ({"x": H, "y": [0.5, 1]}, "whole numbers"),
        ({"x": np.array([{}])}, "never unpickled"),
    ):
        np.savez("bad.npz", **arrays)
        with pytest.raises(InputError, match=words):
            load_data("bad.npz")


def test_text_in_a_csv_is_no_formula():
    write_csv("t.csv", [{"=name": "=1+1", "n": -3, "text": 'a,"b"'}])
    assert pandas.read_csv("t.csv").to_dict("records") == [{"'=name": "'=1+1", "n": -3, "text": 'a,"b"'}]


@pytest.mark.parametrize(
    "text",
    [
        "client 2,client 1,note\n3+4i,1+2i,checked\n7+8i,5+6i,checked\n",
        "h2 im,h2 re,h1 im,h1 re,antenna\n4,3,2,1,1.0\n8,7,6,5,2.0\n",
        "antenna,re 1,re 2,im 1,im 2\n-,V/V,V/V,V/V,V/V\n1,1,3,2,4\n2,5,7,6,8\n",
    ],
)
def test_channel_columns_go_by_their_names(text):
    assert read_channels(saved(text)).tolist() == [[1 + 2j, 3 + 4j], [5 + 6j, 7 + 8j]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("h1 re,h1 im,h2 re\n5,2,3\n4,5,6\n", "do not pair up"),
        ("h1,h2\n1+2i,\n3+4i,\n", "'h2' has no values"),
        ("h1,h2\n1+2i,NaN\n3+4i,NaN\n", "not a finite number"),
        ("re,im\n(0.5),2\n3,4\n", "may mean a minus"),
    ],
)
def test_a_channel_file_with_a_gap_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        read_channels(saved(text))
