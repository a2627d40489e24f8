"""Captures as radios leave them: off-centre, inverted, settling, crowded, and on a wrong clock."""

import re

import numpy as np
import pytest
from scipy.io import wavfile

from tests.helpers import db
from tests.over_the_air import air
from tests.over_the_air.test_recordings import CONTENT, received, transmitted
from zak_sionna.recordings.bursts import Bursts
from zak_sionna.recordings.capture import Capture
from zak_sionna.recordings.containers import metadata_of
from zak_sionna.recordings.front_end import tuned, without_dc
from zak_sionna.recordings.receiver import BurstReceiver
from zak_sionna.recordings.scan import find_tuning
from zak_sionna.recordings.settings import link_in

RATE = 2e6


def captured(x, own_rate, *faults, rate=RATE, offset=0.0, ppm=0.0, wait=3e-3, snr_db=26.0):
    y = air.capture(x, own_rate, rate, snr_db, offset, ppm, wait)
    if "neighbour" in faults:
        y = air.with_neighbour(y, rate, offset + 700e3)
    if "step" in faults:
        y = air.with_dc_step(y, rate)
    return air.swapped(y) if "swap" in faults else y


class Station:
    """One transmission and one receiver for many captures, since tracing takes the time."""

    def __init__(self, folder):
        self.folder, (self.x, self.rate) = folder, transmitted(folder, "--link", "conventional")
        self.bursts = Bursts(link_in(metadata_of(folder / "tx.sigmf-meta")["global"]))
        self.receiver = BurstReceiver(self.bursts, compiles=False)

    def hear(self, *faults, x=None, rate=RATE, **options):
        y = captured(self.x if x is None else x, self.rate, *faults, rate=rate, **options)
        y.astype("<c8").tofile(self.folder / "raw")
        capture = Capture(self.folder / "raw", rate, "cf32")
        tuning = find_tuning(capture, self.receiver, lambda done: None)
        decoded = self.receiver(tuned(capture.blocks(), rate, tuning, self.bursts))
        return tuning, [burst for burst in decoded if burst.snr_db > -6]


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    return Station(tmp_path_factory.mktemp("station"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("faults", "options"),
    [
        ((), {"offset": -670e3}),
        ((), {"offset": 3.3e6, "rate": 10e6}),
        ((), {"offset": 200e3, "wait": 0.6}),
        (("step",), {"wait": 25e-3}),
        ((), {"ppm": -19000}),
        ((), {"ppm": 150}),
        (("swap", "step", "neighbour"), {"offset": -200e3, "ppm": 6400}),
    ],
    ids=str,
)
def test_a_fault_costs_no_frame_and_under_1_db(station, faults, options):
    wait = {"wait": options.get("wait", 3e-3), "ppm": options.get("ppm", 0)}
    clean = station.hear(**wait)[1]
    tuning, decoded = station.hear(*faults, **options)
    assert [burst.is_valid.sum() for burst in decoded] == [12] * 6
    assert np.mean([x.snr_db for x in decoded]) > np.mean([x.snr_db for x in clean]) - 1 > 23
    assert tuning.is_inverted == ("swap" in faults)
    assert tuning.clock == pytest.approx(1 + 1e-6 * options.get("ppm", 0), abs=2e-5)
    offsets = [tuning.centre + burst.offset for burst in decoded]
    assert np.median(offsets) == pytest.approx(options.get("offset", 0) * tuning.clock, abs=1.5e3)


@pytest.mark.slow
@pytest.mark.parametrize("repeats", [1, 4])
def test_the_clock_is_found_for_a_transmission_of_one_burst(station, repeats):
    x = station.bursts.waveform(station.bursts.framing.packets(CONTENT)[None, :12])
    tuning, decoded = station.hear(x=np.tile(x, repeats), ppm=6400)
    assert [burst.is_valid.sum() for burst in decoded] == [12] * repeats
    assert tuning.clock == pytest.approx(1.0064, abs=4e-4)


@pytest.mark.slow
def test_a_weak_signal_is_found_off_centre(station):
    tuning, decoded = station.hear(offset=400e3, snr_db=0.0)
    assert tuning.centre == pytest.approx(400e3, abs=20e3)
    assert len(decoded) >= 5


@pytest.mark.slow
def test_a_turbo_link_comes_through_several_faults_in_a_wav_file(tmp_path):
    x, own_rate = transmitted(tmp_path, "--link", "mc-otfs", "--sample-rate", "2.5MHz")
    assert (own_rate, np.abs(x).max()) == (2.5e6, pytest.approx(0.9))
    y = captured(x, own_rate, "swap", "neighbour", offset=-200e3, ppm=6400)
    wavfile.write(tmp_path / "c.wav", int(RATE), (100 * np.c_[y.real, y.imag]).astype("i2"))
    result = received(tmp_path / "c.wav", tmp_path)
    assert result.exit_code == 0, result.output
    assert (tmp_path / "out").read_bytes() == CONTENT
    assert "inverted" in result.stderr
    ppm, true_rate = re.search(r"(\d+) ppm fast.* ran at (\S+) Hz", result.stderr).groups()
    assert (int(ppm), float(true_rate)) == pytest.approx((6400, 2.516e6), abs=200)


@pytest.mark.slow
def test_a_capture_that_does_not_decode_is_described_and_drawn(station, tmp_path):
    x, size = station.x.copy(), station.bursts.size
    in_frames = np.arange(len(x)) % size > 600
    x[in_frames] = np.random.default_rng(0).permutation(x[in_frames])
    y = captured(x, station.rate, offset=300e3, snr_db=10.0)
    np.c_[y.real, y.imag].clip(-1.5, 1.5).astype("<f4").tofile(tmp_path / "raw")
    options = "--sample-rate", RATE, "--datatype", "cf32", "--plot", tmp_path / "spectrum.png"
    result = received(tmp_path / "raw", station.folder, *options)
    seen = r"preamble was seen at an offset of (\d+) Hz and an SNR of (\S+) dB.*clipped in (\S+)%"
    offset, snr_db, clipped = map(float, re.search(seen, result.stderr).groups())
    assert (result.exit_code, offset) == (1, pytest.approx(300e3, abs=2e3))
    assert 3 < snr_db < 12
    assert clipped == pytest.approx(100 * np.mean(np.abs([y.real, y.imag]) > 1.5), abs=0.1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["raw", "spectrum.png"]


@pytest.mark.parametrize(
    "dc", [lambda t: 3 + 0 * t, lambda t: 20j * (t < 0.0199), lambda t: 20 * np.exp(-t / 0.002)]
)
def test_once_a_dc_offset_has_settled_its_removal_leaves_the_signal(dc):
    x = np.repeat(np.random.default_rng(0).normal(size=(100_000, 2)) @ [1, 1j], 4) / 2**0.5
    times = np.arange(len(x)) / RATE
    errors = without_dc((x + dc(times)).astype(np.complex64), 4.0) - x
    assert db(np.mean(np.abs(errors[times > 0.02]) ** 2)) < -45
