"""What a link asks of its hardware: the transmitter's PAPR and the receiver's time."""

import math
import time
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.layers.internals import call_scope
from zak_sionna.links.parts import parts_of
from zak_sionna.numerics.randomness import borrowed_generators, reseed
from zak_sionna.studies.comparison.waveforms import papr_db
from zak_sionna.sweeps.compiled import Releasable
from zak_sionna.sweeps.counter import error_counter
from zak_sionna.sweeps.pieces import apply_settings
from zak_sionna.sweeps.tally import Point

_TURNS, _MOST_FRAMES = 4, 1024


def costs_of(link: Any, point: Point, batch_size: int, frames: int) -> dict[str, float]:
    """The time is what the whole link takes beyond a copy that ends with the demodulator."""

    def until_receiver(batch_size: int, ebno_db: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        recording = parts_of(link).stages.recording(until=link.demodulator)
        with call_scope(link, training=False), recording as outputs:
            link.send(batch_size, link.ebno_db_to_no(ebno_db))
        return outputs[id(link.modulator)], outputs[id(link.demodulator)]

    apply_settings(link, point.parameters)
    front = Releasable(until_receiver, parts_of(link).channel.traits.compiles_under_xla)
    ebno_db = tf.constant(point.ebno_db, link.rdtype)

    def seconds(program: Any, seed: int) -> float:
        reseed(seed)
        start = time.perf_counter()
        program(batch_size, ebno_db)
        return time.perf_counter() - start

    with borrowed_generators():
        reseed(0)
        batches = range(math.ceil(min(frames, _MOST_FRAMES) / batch_size))
        ratios = np.concatenate([papr_db(link, front(batch_size, ebno_db)[0]) for _ in batches])
        turns = [seconds(error_counter(link), n) - seconds(front, n) for n in range(_TURNS + 1)]
    median, rare = np.percentile(ratios, [50, 99]).round(1).tolist()
    # The first turn may have compiled.
    per_frame = max(float(np.median(turns[1:])), 0.0) / batch_size
    return {"papr_db": median, "papr_db_99": rare, "receiver_ms": round(1e3 * per_frame, 2)}
