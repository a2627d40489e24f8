"""From a file's bytes to a SigMF recording."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sigmf import SigMFFile

from zak_sionna.recordings import settings
from zak_sionna.recordings.bursts import Bursts
from zak_sionna.sweeps.files import replacing

_PEAK = 0.9  # of a converter's full scale
_SAMPLES_AT_A_TIME = 2**20


def transmit(
    content: bytes, link: Any, meta: Path, data: Path, progress: Callable[[str, int, int], None]
) -> dict[str, float]:
    """Write both files, and return the recording's sizes."""
    fields = settings.fields_for(link)
    bursts = Bursts(settings.link_in(fields))  # the very link that a receiver will build
    packets = bursts.framing.packets(content)
    count, step = -(-len(packets) // bursts.num_frames), max(_SAMPLES_AT_A_TIME // bursts.size, 1)
    # The last burst is filled up with the first frames again.
    order = (np.arange(count * bursts.num_frames) % len(packets)).reshape(count, -1)
    with replacing(meta) as new_meta, replacing(data) as new_data:
        with new_data.open("w+b") as file:
            tail, peak = np.zeros(0, np.complex64), 0.0
            for first in range(0, count, step):
                progress("transmitting", first, count)
                samples = bursts.waveform(packets[order[first : first + step]])
                samples[: len(tail)] += tail
                end = len(samples) if first + step >= count else step * bursts.size
                file.write(samples[:end].astype("<c8").tobytes())
                tail, peak = samples[end:], max(peak, float(np.abs(samples[:end]).max()))
            size = file.tell()
            for at in range(0, size, 8 * _SAMPLES_AT_A_TIME):
                file.seek(at)
                samples = np.frombuffer(file.read(8 * _SAMPLES_AT_A_TIME), "<c8")
                file.seek(at)
                file.write((samples * (_PEAK / peak)).astype("<c8").tobytes())
        new_meta.write_text(_metadata(fields, bursts.rate, new_data), "utf-8")
    return {"frames": len(packets), "bursts": count, "samples": size // 8, "rate": bursts.rate}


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
