"""A constellation that Keras can train."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation, qam

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_tensor
from zak_sionna.layers.base import Layer
from zak_sionna.layers.serialization import serializable

BITS_PER_SYMBOL = (1, 2, 4, 6, 8)


@serializable
class TrainableConstellation(Layer):
    """Trainable constellation for geometric shaping. It starts as BPSK or QAM.

    It is Sionna's custom constellation, centred and of unit energy. The points are two real
    weights, since Keras's optimizers move only the real part of a complex one. Give the layer to a
    link as ``constellation``. In a model of your own, pass its output as ``points`` to the mapper,
    the equalizer and the demapper.

    Reference: Sionna's ``Constellation``.

    Args:
        num_bits_per_symbol: 1 for BPSK, or 2, 4, 6 or 8 for QPSK to 256-QAM.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Attributes:
        real: The weight that holds the real parts, before they are centred and scaled.
        imag: The weight that holds the imaginary parts.

    Inputs:
        anchor: Optional and unused. A functional model needs a tensor to attach the layer to.

    Outputs:
        points: The constellation, complex ``[2**num_bits_per_symbol]``.

    Example:
        >>> zs.TrainableConstellation(4)().shape
        TensorShape([16])
    """

    def __init__(
        self, num_bits_per_symbol: int, *, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(precision, **kwargs)
        self.num_bits_per_symbol = check_bits_per_symbol(num_bits_per_symbol)
        kind = standard_constellation(self.num_bits_per_symbol)
        start = Constellation(*kind, precision=self.precision).points.numpy()
        self.real = self._add_weight_at("real", np.real(start))
        self.imag = self._add_weight_at("imag", np.imag(start))
        self.built = True

    def call(self, anchor: Any = None) -> tf.Tensor:
        return Constellation(
            "custom",
            self.num_bits_per_symbol,
            points=tf.complex(self.real, self.imag),
            normalize=True,
            center=True,
            precision=self.precision,
        )()


def standard_constellation(num_bits_per_symbol: int) -> tuple[str, int]:
    """Sionna's arguments for BPSK, which it calls 2-PAM, or for QAM."""
    return "pam" if num_bits_per_symbol == 1 else "qam", num_bits_per_symbol


def check_bits_per_symbol(value: Any) -> int:
    name = "num_bits_per_symbol"
    return checks.choice(name, checks.integer(name, value), BITS_PER_SYMBOL)


def check_constellation(value: Any) -> Constellation | None:
    if value is None:
        return None
    return checks.instance("constellation", value, Constellation, 'Constellation("qam", 4)')


def is_told(layer: Layer, points: Any) -> bool:
    return points is not None or layer.constellation is not None


def points_of(layer: Layer, points: Any) -> tf.Tensor:
    """The ``points`` of a call, or else those of the layer's ``constellation``, or else QPSK."""
    if points is None:
        if layer.constellation is None:
            return tf.constant(qam(2, precision=layer.precision))
        points = layer.constellation()
    points = as_tensor("points", points, layer.cdtype)
    if points.shape.rank != 1:
        raise ValueError(f"points has shape {points.shape}: give a vector, [num_points].")
    return points
