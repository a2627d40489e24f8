"""From a file's bytes to a SigMF recording."""

import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sigmf import SigMFFile

from zak_sionna.links.base import Link
from zak_sionna.numerics.resampling import resampled
from zak_sionna.recordings import settings
from zak_sionna.recordings.bursts import Bursts
from zak_sionna.recordings.front_end import check_sample_rate
from zak_sionna.sweeps.files import replacing

_PEAK = 0.9  # of a converter's full scale
_SAMPLES_AT_A_TIME = 2**20


def transmit(
    content: bytes,
    link: Link,
    meta: Path,
    data: Path,
    sample_rate: float | None,
    progress: Callable[[str, int, int], None],
) -> dict[str, float]:
    """Write both files, by default at the link's own rate, and return the recording's sizes."""
    fields = settings.fields_for(link)
    bursts = Bursts(settings.link_in(fields))  # the very link that a receiver will build
    rate = bursts.rate if sample_rate is None else sample_rate
    check_sample_rate(rate, bursts)
    packets = bursts.framing.packets(content)
    count = -(-len(packets) // bursts.num_frames)
    # The last burst is filled up with the first frames again.
    order = (np.arange(count * bursts.num_frames) % len(packets)).reshape(count, -1)
    with replacing(meta) as new_meta, replacing(data) as new_data:
        with new_data.open("w+b") as file:
            peak, step = 0.0, max(int(_SAMPLES_AT_A_TIME / bursts.size * bursts.rate / rate), 1)
            blocks = _waveform(packets[order], bursts, step, progress)
            for samples in resampled(blocks, rate / bursts.rate):
                file.write(samples.astype("<c8").tobytes())
                peak = max(peak, float(np.abs(samples).max()))
            size = file.tell()
            for at in range(0, size, 8 * _SAMPLES_AT_A_TIME):
                file.seek(at)
                samples = np.frombuffer(file.read(8 * _SAMPLES_AT_A_TIME), "<c8")
                file.seek(at)
                file.write((samples * (_PEAK / peak)).astype("<c8").tobytes())
        new_meta.write_text(_metadata(fields, rate, new_data), "utf-8")
    return {"frames": len(packets), "bursts": count, "samples": size // 8, "rate": rate}


def _waveform(
    packets: np.ndarray, bursts: Bursts, step: int, progress: Callable[[str, int, int], None]
) -> Iterator[np.ndarray]:
    """Of ``[bursts, num_frames, bytes]``, ``step`` bursts at a time."""
    tail, count = np.zeros(0, np.complex64), len(packets)
    for first in range(0, count, step):
        progress("transmitting", first, count)
        samples = bursts.waveform(packets[first : first + step])
        samples[: len(tail)] += tail
        end = len(samples) if first + step >= count else step * bursts.size
        tail = samples[end:]
        yield samples[:end]


def _metadata(fields: dict[str, Any], rate: float, data: Path) -> str:
    version = f"{settings.FORMAT_VERSION}.0.0"
    core = {
        "core:datatype": "cf32_le",
        "core:sample_rate": rate,
        "core:extensions": [{"name": settings.NAMESPACE, "version": version, "optional": True}],
    }
    with data.open("rb") as file:
        core["core:sha512"] = hashlib.file_digest(file, "sha512").hexdigest()
    recording = SigMFFile(global_info=core | fields)
    recording.add_capture(0)
    recording.validate()
    return str(recording.dumps()) + "\n"
