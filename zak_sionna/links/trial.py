"""One trial batch through a new link, which builds the user's layers and measures the energy sent.

Keras makes a layer's weights in its first call, and only weights that exist are loaded, listed for
an optimizer, or sent to a worker.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.channel.paths import DDPaths, as_paths
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.internals import (
    call_scope,
    clear_losses,
    convert_calls,
    foreign_layers,
    keras_seed_state,
)
from zak_sionna.links.choices import choices_of
from zak_sionna.links.codes.blocks import BlockSizeError
from zak_sionna.links.modem_check import Transform, TransformError, check_transform
from zak_sionna.links.parts import parts_of
from zak_sionna.links.radio import RadioError
from zak_sionna.links.zak_parts import ZakWaveform
from zak_sionna.numerics.randomness import borrowed_generators

_FRAMES, _NOISE = 8, 0.01
_FRAME_STAGES = ("grid_mapper", "precoder", "modulator")
# The points' energy is exact; that of a few frames is a sample.
_POINTS_TOLERANCE_DB, _FRAME_TOLERANCE_DB = 0.05, 0.5


def try_out(link: Any, transform: Transform | None) -> None:
    """Run the trial, unless the link holds nothing that could need it."""
    parts = parts_of(link)
    given = [
        getattr(link, name)
        for name in ("mapper", "demodulator", *_FRAME_STAGES)
        if name in parts.stages.given
    ]
    foreign = [layer for layer in foreign_layers(link) if layer is not link]
    is_subclass = parts.radio.is_asked_for and link in foreign_layers(link)
    if not (foreign or is_subclass or any(isinstance(stage, SionnaLayer) for stage in given)):
        return
    convert_calls(link)
    try:
        with tf.init_scope(), _leaving_no_trace(link), call_scope(link, training=False):
            excess, amplified = _send(link)
            points = parts.mapping.points()
            if transform is not None:
                _check_modem(link, transform)
    except (BlockSizeError, RadioError, TransformError):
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
    names = [name for name in _FRAME_STAGES if name in parts.stages.given]
    if not warn_about_points(points) and names and abs(_db(excess)) > _FRAME_TOLERANCE_DB:
        _warn(f"the {' and '.join(names)} given, a frame has", excess, "keep its energy")
    elif _db(amplified) > _FRAME_TOLERANCE_DB:
        _warn("the tx_impairments given, a frame has", amplified, "give them a gain of one")


def _check_modem(link: Any, transform: Transform) -> None:
    names = [name for name in ("modulator", "demodulator") if name in parts_of(link).stages.given]
    # What is yet to be trained may become anything.
    if not names or any(getattr(link, name).trainable_weights for name in names):
        return
    try:
        check_transform(link, transform, names)
    except TransformError as error:
        if not choices_of(link).is_stored:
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
    parts = parts_of(link)
    axes = (_FRAMES, *parts.antennas.axes, 1)
    gain = np.broadcast_to(np.eye(*parts.antennas.shape).reshape(axes[1:]), axes)
    ideal = as_paths(DDPaths(gain, np.zeros(axes), np.zeros(axes)), link.cdtype)
    frames = _FRAMES * parts.antennas.num_streams
    with parts.channel.fixed_to(ideal, repeat=True), parts.stages.recording() as outputs:
        sent = link.send(_FRAMES, _NOISE)
    if link.coderate is not None and foreign_layers(link.decoder):  # Sionna's are slow eagerly
        link.decode(sent.llr)
    luck = np.sum(np.abs(sent.symbols) ** 2) / frames - link.num_data_symbols

    last = parts.radio.tx[-1] if parts.radio.tx else None

    def relative(stage: Any, scale: Callable[[], Any]) -> float:
        samples: Any = outputs.get(id(stage))
        if not tf.is_tensor(samples):
            return 1.0
        if stage is not last and isinstance(parts.waveform, ZakWaveform):
            samples = parts.waveform.shaper.synthesize(samples)  # its carriers may overlap
        return float(np.sum(np.abs(samples) ** 2) * scale() / frames / (link.frame_energy() + luck))

    modulated = relative(getattr(link, "modulator", None), lambda: 1 + parts.radio.overhead()[0])
    return modulated, relative(last, parts.radio.nominal_power)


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
