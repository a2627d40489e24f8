"""Captures in the files that recorders write."""

import io
import json
import tarfile
import zipfile

import numpy as np
import pytest
from scipy.io import wavfile

from zak_sionna.recordings.capture import Capture

PARTS = np.random.default_rng(0).integers(0, 120, (5000, 2))
SAMPLES = PARTS @ [1, 1j]
BYTES = PARTS.astype("<i2").tobytes()


def read(path, *stated):
    capture = Capture(path, *(stated or (None, None)))
    samples = np.concatenate(list(capture.blocks()))
    assert (capture.sample_rate, capture.survey().num_samples) == (2e6, len(samples))
    return samples


def metadata(captures=(), **fields):
    fields = {"datatype": "ci16_le", "sample_rate": 2e6} | fields
    core = {f"core:{name}": value for name, value in fields.items()}
    segments = [{"core:sample_start": at, "core:header_bytes": size} for at, size in captures]
    return json.dumps({"global": core, "captures": segments}).encode()


def archived(path, members):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        return path
    with tarfile.open(path, f"w:{path.suffix[1:].removeprefix('sigmf')}") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return path


@pytest.mark.parametrize("kind", ["u1", "i2", "i4", "f4", "f8"])
def test_a_wav_file_is_read_at_its_own_rate_without_what_follows_its_samples(tmp_path, kind):
    wavfile.write(path := tmp_path / "capture.WAV", 2_000_000, PARTS.astype(kind))
    content = path.read_bytes() + b"auxi\4\0\0\0abcd"
    path.write_bytes(content[:4] + (len(content) - 8).to_bytes(4, "little") + content[8:] + b"\1")
    assert np.array_equal(read(path), SAMPLES)


@pytest.mark.parametrize(("parts", "message"), [(PARTS[:, 0], "real-valued"), (PARTS[:0], "empty")])
def test_a_wav_file_without_i_and_q_is_refused(tmp_path, parts, message):
    wavfile.write(tmp_path / "c.wav", 2_000_000, parts.astype("i2"))
    with pytest.raises(ValueError, match=f"c.wav.*{message}"):
        read(tmp_path / "c.wav")


@pytest.mark.parametrize(
    ("datatype", "kind"),
    [("cu8", "u1"), ("CI16", "<i2"), ("ci32_be", ">i4"), ("cf32", "<f4"), ("cf64_be", ">f8")],
)
def test_the_whole_samples_of_a_stopped_recorder_are_read(tmp_path, datatype, kind):
    for stray in {1, 2 * np.dtype(kind).itemsize - 1}:
        (tmp_path / "raw").write_bytes(PARTS.astype(kind).tobytes() + b"\x7f" * stray)
        assert np.array_equal(read(tmp_path / "raw", 2e6, datatype), SAMPLES)


@pytest.mark.parametrize("suffix", ["-meta", ".gz"])
def test_a_named_dataset_is_read_without_its_headers_and_its_trailer(tmp_path, suffix):
    members = {
        "c.sigmf-meta": metadata([(0, 7), (900, 0), (1000, 5)], dataset="x.dat", trailing_bytes=9),
        "x.dat": b"h" * 7 + BYTES[:4000] + b"h" * 5 + BYTES[4000:] + b"t" * 9,
    }
    archived(tmp_path / "c.sigmf.gz", members)
    for name, content in members.items() if suffix == "-meta" else ():
        (tmp_path / name).write_bytes(content)
    path = tmp_path / f"c.sigmf{suffix}"
    assert np.array_equal(read(path), SAMPLES)
    (part,) = Capture(path, None, None).blocks(990, 30)
    assert np.array_equal(part, SAMPLES[990:1020])


@pytest.mark.parametrize("name", ["../x.dat", "/x.dat", "sub/x.dat", "..\\x.dat", "C:x.dat", "", 3])
def test_a_dataset_must_lie_beside_its_metadata(tmp_path, name):
    (tmp_path / "c.sigmf-meta").write_bytes(metadata(dataset=name))
    with pytest.raises(ValueError, match="beside its metadata"):
        read(tmp_path / "c.sigmf-meta")


@pytest.mark.parametrize("suffix", ["", ".gz", ".xz", ".zip"])
def test_an_archive_from_macos_is_read_and_a_damaged_one_is_named(tmp_path, suffix):
    members = {f"c/._c.sigmf-{x}": b"\0\5\x16\7" for x in ("meta", "data")}
    members |= {"c/c.sigmf-meta": metadata(), "c/c.sigmf-data": BYTES}
    path = archived(tmp_path / f"c.sigmf{suffix}", members)
    assert np.array_equal(read(path), SAMPLES)
    whole = path.read_bytes()
    middle = len(whole) // 2
    # Plain tar has no checksum of its data.
    damaged = whole[:middle] + bytes(40) + whole[middle + 40 :] if suffix else whole[:middle]
    path.write_bytes(damaged)
    with pytest.raises(ValueError, match=f"c.sigmf{suffix}' is a truncated or damaged archive"):
        read(path)


@pytest.mark.parametrize(("gain", "limit", "share"), [(2047, 2047, 0.32), (1, 2, 0), (99, 999, 0)])
def test_clipping_is_seen_at_any_level_and_is_not_confused_with_a_low_gain(
    tmp_path, gain, limit, share
):
    parts = np.round(gain * np.random.default_rng(0).normal(size=20_000)).clip(-limit, limit)
    parts.astype("<i2").tofile(tmp_path / "raw")
    clipped = Capture(tmp_path / "raw", 2e6, "ci16").survey().clipped
    assert clipped == pytest.approx(share, rel=0.05, abs=5e-4)
