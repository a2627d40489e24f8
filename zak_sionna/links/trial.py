"""One trial batch through a new link, which builds the user's layers and measures the energy sent.

Keras makes a layer's weights in its first call, and only weights that exist are loaded, listed for
an optimizer, or sent to a worker.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.channel.paths import DDPaths
from zak_sionna.channel.propagation import Propagation
from zak_sionna.frames.stages import StageError
from zak_sionna.frames.transmitter import FrameTransmitter
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.internals import (
    call_scope,
    clear_losses,
    convert_calls,
    foreign_layers,
    keras_seed_state,
)
from zak_sionna.links.modem_check import Transform, check_transform
from zak_sionna.links.origin import origin_of
from zak_sionna.numerics.batching import merge_batch
from zak_sionna.numerics.randomness import borrowed_generators

_FRAMES, _NOISE = 8, 0.01
_FRAME_STAGES = ("grid_mapper", "precoder", "modulator")
# The points' energy is exact; that of a few frames is a sample.
_POINTS_TOLERANCE_DB, _FRAME_TOLERANCE_DB = 0.05, 0.5


def try_out(link: Any, transform: Transform | None) -> None:
    """Run the trial, unless the link holds nothing that could need it."""
    given = link.given_stages & {"mapper", "demodulator", *_FRAME_STAGES}
    foreign = [layer for layer in foreign_layers(link) if layer is not link]
    is_subclass = link in foreign_layers(link) and _has_hardware(link)
    if not (
        foreign or is_subclass or any(isinstance(getattr(link, x), SionnaLayer) for x in given)
    ):
        return
    convert_calls(link)
    try:
        with tf.init_scope(), _leaving_no_trace(link), call_scope(link, training=False):
            excess, amplified = _send(link)
            points = link.coded_modulation.points()
            if transform is not None:
                _check_modem(link, transform)
    except StageError:
        raise
    except Exception as error:
        # The link may need more than its constructor gave it. If not, its first call says the same.
        if any(not layer.built for layer in foreign):
            checks.warn(
                "A trial batch failed, so some stages are not built: call the link once before "
                f"loading weights. {type(error).__name__}: {error}"
            )
        return
    finally:
        clear_losses(link)
    convert_calls(link)  # a build may have made more layers
    names = [name for name in _FRAME_STAGES if name in given]
    if not warn_about_points(points) and names and abs(_db(excess)) > _FRAME_TOLERANCE_DB:
        _warn(f"the {' and '.join(names)} given, a frame has", excess, "keep its energy")
    elif _db(amplified) > _FRAME_TOLERANCE_DB:
        _warn("the tx_impairments given, a frame has", amplified, "give them a gain of one")


def _check_modem(link: Any, transform: Transform) -> None:
    names = [name for name in ("modulator", "demodulator") if name in link.given_stages]
    # What is yet to be trained may become anything.
    if not names or any(getattr(link, name).trainable_weights for name in names):
        return
    try:
        check_transform(link, transform, names)
    except StageError as error:
        if not origin_of(link).is_stored:
            raise
        if not any(getattr(link, name).weights for name in names):  # or they are yet to arrive
            checks.warn(f"This stored link's results are wrong. {error}")


def warn_about_points(points: tf.Tensor) -> bool:
    """Warn, and say so, unless the constellation has the unit energy that the SNR presumes."""
    energy = float(np.mean(np.abs(points) ** 2))
    if wrong := abs(_db(energy)) > _POINTS_TOLERANCE_DB:
        remedy = "scale the points to unit mean energy"
        _warn("the mapper or constellation given, a symbol has", energy, remedy)
    return wrong


def _warn(subject: str, ratio: float, remedy: str) -> None:
    checks.warn(
        f"The SNR is off: with {subject} {ratio:.3g} times the mean energy that the SNR presumes "
        f"({_db(ratio):+.1f} dB): {remedy}."
    )


def _db(ratio: float) -> float:
    return -math.inf if ratio == 0 else 10 * math.log10(ratio)


def _send(link: Any) -> tuple[float, float]:
    """The energy over the nominal one after the modulator and after the impairments, or else 1.

    The channel is ideal, since the link's own may be a dataset that would lose an entry.
    """
    source, antennas = link.channel_source, link.channel_source.antennas
    ideal = DDPaths(np.eye(*antennas.shape).reshape(1, *antennas.axes, 1), 0.0, 0.0)
    sent = link.send(_FRAMES, _NOISE, channel=ideal)
    if link.coderate is not None and foreign_layers(link.decoder):  # Sionna's are slow eagerly
        link.decode(sent.llr)
    if not isinstance(getattr(link, "tx", None), FrameTransmitter):
        return 1.0, 1.0
    symbols, settings = merge_batch(sent.symbols, len(antennas.stream_axis)), link.stage_settings()
    known, no = (
        Propagation(source, source.admit(ideal, _FRAMES)),
        tf.constant([_NOISE], link.rdtype),
    )
    x, config = link.tx.modulate(symbols, known, no, settings).samples, link.frame_config
    x = x if config.is_oversampled else config.modem.shape(x)  # the carriers may overlap
    luck = np.sum(np.abs(symbols) ** 2) - len(symbols) * link.num_data_symbols
    nominal = len(symbols) * float(link.frame_energy()) + luck
    amplified = (
        link.propagation.impair_sent(x, settings)[0] if link.propagation.tx_impairments else 0
    )
    before, after = (float(np.sum(np.abs(samples) ** 2) / nominal) for samples in (x, amplified))
    return before, after


def _has_hardware(link: Any) -> bool:
    """Which a subclass's own ``transmit`` might leave out."""
    return isinstance(getattr(link, "tx", None), FrameTransmitter) and link.asks_for_waveform


@contextlib.contextmanager
def _leaving_no_trace(link: Any) -> Iterator[None]:
    """Put back Sionna's and Keras's random streams, and the state that the stages have."""
    variables = [*link.variables, *keras_seed_state()]
    values = [variable.numpy() for variable in variables]
    try:
        with borrowed_generators():
            yield
    finally:
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)
