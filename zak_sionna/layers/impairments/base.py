"""What the impairments share: their input, and a setting that a compiled graph follows."""

import math
from typing import Any

import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_tensor
from zak_sionna.layers.base import Layer


class Impairment(Layer):
    """Complex ``[..., num_samples]`` to the same shape.

    Any Keras layer of that kind is an impairment too. A link gives it the waveform at a nominal
    power of one, and those of these keywords that its ``call`` names: ``sampling_frequency``,
    ``start_time``, ``frame_length`` and ``nominal_power``.
    """

    def _samples(self, x: Any) -> tf.Tensor:
        x = as_tensor("x", x, self.cdtype)
        if not x.shape.rank or not x.shape[-1]:
            raise ValueError(
                f"x has shape {x.shape}: give [..., num_samples], with a known number of samples."
            )
        return x


class Setting:
    """A number in a variable, which can be assigned and swept without compiling again.

    Attributes:
        name: Its name in a sweep.
        limit: Its largest magnitude, with the reason. A link narrows it to what suits its samples.
    """

    def __init__(
        self, name: str, argument: str, unit: str, value: float, most: float = math.inf
    ) -> None:
        self.name, self.argument, self._unit = name, argument, unit
        self.limit = most, "beyond what any hardware has"
        with tf.init_scope():
            self.variable = tf.Variable(0.0, trainable=False, dtype=tf.float64)
        self.value = value

    @property
    def value(self) -> float:
        with tf.init_scope():
            return float(self.variable.numpy())

    @value.setter
    def value(self, value: float) -> None:
        value = checks.number(self.argument, value, unit=self._unit)
        self._check(value, *self.limit)
        with tf.init_scope():
            self.variable.assign(value)

    def narrow(self, most: float, reason: str) -> None:
        self._check(self.value, most, reason)
        self.limit = min(self.limit, (most, reason))

    def tensor(self, dtype: tf.DType) -> tf.Tensor:
        return tf.cast(self.variable, dtype)

    def _check(self, value: float, most: float, reason: str) -> None:
        if abs(value) > most:
            raise ValueError(
                f"{self.argument}={value:g} is {reason}: keep it within ±{most:g} {self._unit}."
            )


class AdjustableImpairment(Impairment):
    _setting: Setting

    def get_config(self) -> dict[str, Any]:
        self._pin(self._setting.argument)
        return super().get_config()


def setting_of(layer: AdjustableImpairment) -> Setting:
    return layer._setting  # noqa: SLF001
