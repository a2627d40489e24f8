import copy
import json
import re
import shutil

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from scipy import signal
from typer.testing import CliRunner

from tests.helpers import FIXTURES, PAPER_GRID, assert_close
from tests.over_the_air import air
from zak_sionna import VehicularA
from zak_sionna.cli import app
from zak_sionna.links.catalog import LINKS
from zak_sionna.numerics.resampling import filtered, mixed, resampled
from zak_sionna.recordings.capture import Capture
from zak_sionna.recordings.containers import metadata_of
from zak_sionna.recordings.packets import Assembly, Framing
from zak_sionna.recordings.settings import link_in

STORED = FIXTURES / "recording_1.sigmf-meta"
MESSAGE = b"A recording of format 1 must open in every later release.\n"
CONTENT = np.random.default_rng(0).bytes(700) + bytes(200)


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def transmitted(folder, *options):
    (folder / "file").write_bytes(CONTENT)
    result = run("transmit", folder / "file", "--out", folder / "tx", *options)
    assert result.exit_code == 0, result.output
    recording = sigmf.fromfile(folder / "tx.sigmf-meta")
    recording.validate()
    return recording.read_samples(), recording.sample_rate


def recorded(path, y, rate, datatype="cf32_le"):
    path.with_suffix(".sigmf-data").write_bytes(air.quantized(y, datatype))
    fields = {"core:datatype": datatype, "core:sample_rate": rate}
    recording = sigmf.SigMFFile(data_file=path.with_suffix(".sigmf-data"), global_info=fields)
    recording.add_capture(0)
    recording.tofile(path)
    return path


def received(capture, folder, *options):
    settings = folder / "tx.sigmf-meta"
    return run("receive", capture, "--settings", settings, "--out", folder / "out", *options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "datatype", "rate", "offset", "ppm", "name"),
    [
        ("conventional", "cu8", 2.4e6, 48e3, -20, "capture.raw"),
        ("ofdm", "ci16_le", 1e6, -58e3, 20, "capture.sigmf"),
    ],
)
def test_a_file_comes_through_a_foreign_radio(tmp_path, link, datatype, rate, offset, ppm, name):
    """The transmission repeats, and both ends of the capture cut a burst."""
    x, own_rate = transmitted(tmp_path, "--link", link)
    assert np.abs(x).max() == pytest.approx(0.9)
    x = np.tile(x, 3)[len(x) // 3 : -len(x) // 4]
    y, options = air.capture(x, own_rate, rate, offset=offset, ppm=ppm), []
    if name.endswith("raw"):
        (tmp_path / name).write_bytes(air.quantized(y, datatype))
        options = ["--sample-rate", rate, "--datatype", datatype, "--plot", tmp_path / "h.png"]
    else:
        meta = recorded(tmp_path / "capture.sigmf-meta", y, rate, datatype)
        sigmf.fromfile(meta).archive(tmp_path / "capture.sigmf")
    result = received(tmp_path / name, tmp_path, *options)
    assert result.exit_code == 0, result.output
    assert (tmp_path / "out").read_bytes() == CONTENT
    assert (tmp_path / "h.png").exists() == bool(options)
    rows = np.array([line.split()[:4] for line in result.stdout.splitlines()[1:-2]], float)
    assert np.median(rows[:, 1]) == pytest.approx(24, abs=3)
    assert np.median(rows[:, 2]) == pytest.approx(offset, abs=1e3)
    assert np.all(rows[:, 3] > 0)


@pytest.mark.slow
def test_missing_frames_are_named_and_the_rest_is_kept_apart(tmp_path):
    x, rate = transmitted(tmp_path, "--link", "conventional")
    x[len(x) // 2 + 5000 :][:3000] = 0
    meta = recorded(tmp_path / "capture.sigmf-meta", air.capture(x, rate, rate, wait=3e-3), rate)
    result = received(meta, tmp_path)
    assert result.exit_code == 1
    assert not (tmp_path / "out").exists()
    low, high = map(int, result.stderr.split("(bytes ")[1].split(")")[0].split(" to "))
    expected = CONTENT[:low] + bytes(high + 1 - low) + CONTENT[high + 1 :]
    assert (tmp_path / "out.partial").read_bytes() == expected
    assert high - low < 52
    assert "exists: choose another name, or give --force" in received(meta, tmp_path).stderr


@pytest.mark.slow
def test_two_million_samples_of_noise_deliver_nothing(tmp_path):
    noise = np.random.default_rng(0).standard_normal(4 * 10**6, np.float32)
    noise.tofile(tmp_path / "noise")
    options = "--sample-rate", "2.16MHz", "--datatype", "cf32", "--out", tmp_path / "out"
    result = run("receive", tmp_path / "noise", "--settings", STORED, *options)
    false_alarms = result.stdout.splitlines()[1:]
    assert (result.exit_code, len(false_alarms) < 4) == (1, True)
    assert all(line.endswith(" 0 of 12") for line in false_alarms)
    assert "No frame was found. No preamble was seen" in result.stderr
    assert "is not clipped" in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["noise"]


def test_a_recording_of_format_1_is_still_received(tmp_path):
    assert run("receive", STORED, "--out", tmp_path / "out").exit_code == 0
    assert (tmp_path / "out").read_bytes() == MESSAGE


@given(st.binary(max_size=90), st.sampled_from([64, 162, 309]), st.sets(st.integers(0, 12)))
def test_no_loss_of_frames_gives_wrong_bytes_as_right(content, num_bits, lost):
    framing = Framing(num_bits)
    bits = framing.bits(framing.packets(content))
    bits[[number for number in lost if number < len(bits)], 40] ^= True
    packets, is_valid = framing.checked(bits)
    assert np.flatnonzero(~is_valid).tolist() == sorted(lost & set(range(len(bits))))
    assembly = Assembly(framing.payload)
    for packet in packets[is_valid][::-1]:
        assembly.add(packet)
    delivery = assembly.delivery()
    assert (delivery.content == content) if not delivery.problem else not is_valid.all()
    assert all(x in (y, 0) for x, y in zip(delivery.content, content, strict=False))


def test_frames_of_two_files_are_not_mixed_and_silence_is_no_frame():
    framing = Framing(162)
    assembly, first, second = Assembly(13), framing.packets(b"a" * 50), framing.packets(b"b" * 50)
    second[:, 3] = first[:, 3]  # as for one pair of files in 256
    for packet in *first[:3], *second[3:]:
        assembly.add(packet)
    assert "contradict" in assembly.delivery().problem
    assert not framing.checked(np.array([[0] * 162, [1] * 162, [np.nan] * 162]))[1].any()


@pytest.mark.parametrize(("up", "down"), [(9, 10), (54, 25), (1, 7)])
def test_resampling_block_by_block_is_resampling_all_at_once(up, down):
    x = (np.random.default_rng(0).normal(size=(3000, 2)) @ [1, 1j]).astype(np.complex64)
    taps = signal.firwin(24 * max(up, down) + 1, 1 / max(up, down), window=("kaiser", 7.0))
    expected = signal.resample_poly(x, up, down, window=taps)
    y = np.concatenate(list(resampled(np.split(x, [5, 700, 701, 2500]), up / down)))
    assert_close(y, expected, 1e-5)


def test_mixing_and_filtering_block_by_block_is_doing_so_all_at_once():
    x = (np.random.default_rng(0).normal(size=(3000, 2)) @ [1, 1j]).astype(np.complex64)
    taps, blocks = signal.firwin(41, 0.3), np.split(x, [5, 700, 701, 2500])
    expected = np.convolve(x * np.exp(0.6j * np.pi * np.arange(3000)), taps, "same")
    assert_close(np.concatenate(list(filtered(mixed(blocks, 0.3), taps))), expected, 1e-5)


def changed(fields=None, samples=lambda data: data):
    def make(folder):
        metadata = json.loads(STORED.read_text())
        if fields != "checksum":
            del metadata["global"]["core:sha512"]
            metadata["global"] |= fields or {}
        (folder / "c.sigmf-meta").write_text(json.dumps(metadata))
        data = STORED.with_suffix(".sigmf-data").read_bytes()
        (folder / "c.sigmf-data").write_bytes(samples(data))
        return folder / "c.sigmf-meta"

    return make


def copied(name):
    return lambda folder: shutil.copy(STORED.with_suffix(".sigmf-data"), folder / name)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (changed("checksum", lambda data: data[:-8]), "does not match its checksum"),
        (changed({"core:dataset": "../c.sigmf-data"}), "beside its metadata"),
        (changed({"core:dataset": "absent.dat"}), "No such file.*absent.dat"),
        (changed({"core:trailing_bytes": 10**6}), "do not fit its 156992 bytes"),
        (copied("c.wav"), "c.wav' is no whole WAV file"),
        (changed(samples=lambda data: b""), "is empty"),
        (changed(samples=lambda data: data + np.full(2, np.nan, "<f4").tobytes()), "holds NaN"),
        (changed(samples=lambda _: np.arange(99, dtype="<c8").tobytes()), "real-valued"),
        (changed({"core:datatype": "rf32_le"}), "real-valued"),
        (changed({"core:num_channels": 2}), "2 channels"),
        (changed({"core:sample_rate": 5e5}), "too low for this signal"),
        (changed({"zak_sionna:settings": None}), "give --settings"),
        (changed({"zak_sionna:settings": {"format_version": 2}}), "upgrade zak_sionna"),
        (copied("c.raw"), "give --sample-rate and --datatype"),
        (copied("c.sigmf"), "archive"),
        (lambda folder: folder / "absent.sigmf-meta", "No such file"),
    ],
)
def test_a_bad_capture_is_refused_with_its_cause(tmp_path, make, message):
    result = run("receive", make(tmp_path), "--out", tmp_path / "out")
    assert (result.exit_code, type(result.exception)) == (1, SystemExit)
    assert re.search(message, result.stderr)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--link", "precoded"], "needs to know the channel"),
        (["--link", "conventional", "--coderate", "0.1"], "no room beside its number"),
        (["--link", "conventional", "--sample-rate", "500kHz"], "too low for this signal"),
        (["--cyclic-prefix", "1us"], "applies only to --link ofdm"),
    ],
)
def test_what_cannot_be_transmitted_is_refused(tmp_path, options, message):
    assert message in run("transmit", STORED, "--out", tmp_path / "tx", *options).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", [name for name, entry in LINKS.items() if not entry.precodes])
def test_the_recording_of_every_link_without_csit_names_that_link(tmp_path, name):
    transmitted(tmp_path, "--link", name)
    found = link_in(metadata_of(tmp_path / "tx.sigmf-meta")["global"])
    assert (
        found.frame_config
        == LINKS[name].build(PAPER_GRID, VehicularA(1e3), synchronize=True).frame_config
    )


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("equalizer", {"layer": {"class_name": "Lambda", "module": "os"}}, "something other"),
        ("tx_impairments", {"layers": []}, "something other"),
        (
            "grid",
            {"value_type": "DDGrid", "num_delay_bins": 4096, "num_doppler_bins": 64},
            "at most",
        ),
        ("oversampling", 10**6, "at most"),
        ("num_rx_ant", 64, "no place in a recording"),
    ],
)
def test_settings_that_name_code_or_pass_the_limits_are_refused(key, value, message):
    fields = metadata_of(STORED)["global"]
    fields["zak_sionna:settings"]["config"][key] = value
    with pytest.raises(ValueError, match=message):
        link_in(fields)


def places_in(value, path=()):
    for key, item in value.items() if isinstance(value, dict) else ():
        yield (*path, key)
        yield from places_in(item, (*path, key))


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=3,
)


@hypothesis_settings(max_examples=150)
@given(st.data(), JSON)
def test_any_metadata_give_a_link_or_a_refusal(tmp_path_factory, data, value):
    original = json.loads(STORED.read_text())
    metadata = holder = copy.deepcopy(original)
    *parents, key = data.draw(st.sampled_from(list(places_in(original))))
    for parent in parents:
        holder = holder[parent]
    holder[key] = value
    path = tmp_path_factory.getbasetemp() / "fuzzed.sigmf-meta"
    path.write_text(json.dumps(metadata))
    path.with_suffix(".sigmf-data").write_bytes(bytes(64))
    try:
        assert Capture(path, None, None).sample_rate > 0
        if "zak_sionna:settings" in (*parents, key):
            assert link_in(metadata_of(path)["global"]).synchronize
    except ValueError as error:
        refusal = str(error)
    else:
        return
    assert ": " in refusal
