"""The LMMSE estimate of a channel, from a frame that is known in part.

With ``h = Σᵢ cᵢuᵢ``, the frame is ``y = A c + noise``, and column ``i`` of ``A`` is the known part
``x`` through the mode ``uᵢ``. What is unknown of the data arrives as more noise. It is strong among
the data and weak inside a guard, so each carrier is weighted by its own variance; the correlation
between carriers is not used, which would take an ``MN × MN`` matrix.

Each stream adds columns of its own to ``A``, which all receive antennas share.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from zak_sionna.dd.frame_model import Basis, FrameModel, Pair
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.prior import Modes, Prior
from zak_sionna.numerics.solvers.inverse_cholesky import inverse_cholesky
from zak_sionna.numerics.tensors import epsilon, phasor, power, reshape_last, scaled

_NUM_PROBES, _PROBES_AT_A_TIME, _PROBED_CARRIERS = 256, 32, 2**19


@dataclass(frozen=True, eq=False)
class Statistics:
    """What an estimator knows: powers at delays, and the usual and the largest Doppler shift."""

    grid: DDGrid
    profile: tuple[np.ndarray, np.ndarray]
    usual_doppler: float
    limit: float
    half_widths: tuple[int, int]
    dtype: tf.DType

    def on(self, model: FrameModel) -> "Expansion":
        if self not in model.expansions:
            model.expansions[self] = Expansion(self, model)
        return model.expansions[self]


class Expansion:
    """Their modes in one kind of frame."""

    def __init__(self, known: Statistics, model: FrameModel) -> None:
        self._known, self._model = known, model
        self.prior = Prior(model, known.grid, known.profile, known.limit, known.half_widths)
        usual, fastest = map(self.prior.size, (known.usual_doppler, known.limit))
        most = min(fastest.num_modes, usual.num_delays * fastest.num_shifts)
        self._sizes = usual, fastest._replace(num_modes=most, num_delays=usual.num_delays)
        self._coupling: tuple[np.ndarray, np.ndarray] | None = None

    def at(self, shift: tf.Tensor, is_faster: bool = False) -> tuple[Modes, Basis]:
        if not tf.executing_eagerly() and (known := tf.get_static_value(shift)) is not None:
            with tf.init_scope():  # XLA would fold these constants, which takes it minutes
                return self.at(tf.constant(known), is_faster)
        modes = self.prior.modes(shift, self._sizes[is_faster])
        return modes, self._model.basis(modes, self._known.dtype)

    def coupling(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean energy that a carrier gets from its own symbol, and from all the other data."""
        if self._coupling is None:
            with tf.init_scope():
                modes, basis = self.at(tf.constant(self._known.usual_doppler))
                self._coupling = _probed(self._model, basis, len(modes.energies), self._known.dtype)
        return self._coupling


def normal_equations(
    model: FrameModel,
    basis: Basis,
    coupling: Callable[[], tuple[np.ndarray, np.ndarray]],
    y: tf.Tensor,
    x: tf.Tensor,
    variance: tf.Tensor,
    no: tf.Tensor,
) -> tf.Tensor:
    """``Aᴴ W [A y]``, as ``[batch, streams · modes, streams · modes + antennas]``.

    Args:
        coupling: That method of the modes' :class:`Expansion`.
        y: The received frames, ``[batch, antennas, ...]``.
        x: The mean of the frames sent, ``[batch, streams, M, N]``.
        variance: That of each data symbol, ``[batch, streams, n]``.
        no: ``[batch]``.
    """
    variance, size = tf.reduce_sum(variance, 1), model.placement.data_mask.size
    placed = model.placement.place(variance)
    if (unknown := basis.interference(placed)) is None:
        own, others = (tf.constant(v, no.dtype) for v in coupling())
        unknown = own * placed + others * model.nearby(variance)
    # The data interfere through this frame's channel, whose gain the received energy shows.
    sent = tf.reduce_sum(power(x), [1, 2, 3]) + tf.reduce_sum(variance, 1)
    received = tf.nn.relu(
        tf.reduce_mean(tf.reduce_sum(power(y) - no[:, None, None, None], [2, 3]), 1)
    )
    unknown *= tf.math.divide_no_nan(received, sent * basis.energy)[:, None, None]
    # The modes left out disturb too, and rounding would if nothing else did.
    unexplained = basis.rest + 16 * epsilon(y.dtype) * basis.energy
    noise = no + unexplained * sent / size
    noise = noise[:, None] + reshape_last(unknown, 2, [size])
    weights = tf.math.rsqrt(tf.maximum(noise, np.finfo(no.dtype.as_numpy_dtype).tiny ** 0.75))
    columns = scaled(basis.images(x, y), weights[:, None])
    return tf.math.conj(tf.matmul(columns, columns, adjoint_b=True))[:, : -y.shape[1]]


def posterior(gram: tf.Tensor, precision: tf.Tensor, least: tf.Tensor, streams: int) -> Pair:
    """The weights ``c``, and for each stream a root ``R`` of their error's covariance ``RᴴR``.

    Args:
        gram: The normal equations.
        precision: The inverse of the weights' prior covariance.
        least: A lower bound on its eigenvalues, ``[batch]``.

    Returns:
        ``[batch, antennas, streams, modes]`` and ``[batch, 1, streams, streams · modes, modes]``.
    """
    size = gram.shape[1]
    root = inverse_cholesky((gram[..., :size] + precision)[None], least)[0]
    mean = tf.matmul(root, root @ gram[..., size:], adjoint_a=True)
    mean, root = (
        reshape_last(x, 1, [streams, size // streams])
        for x in (tf.linalg.matrix_transpose(mean), root)
    )
    return mean, tf.transpose(root, [0, 2, 1, 3])[:, None]


def _probed(
    model: FrameModel, basis: Basis, num_modes: int, dtype: tf.DType
) -> tuple[np.ndarray, np.ndarray]:
    """Two frames of random data go through each of some random channels of the prior."""
    rng, placement = np.random.RandomState(0), model.placement
    own, others, total = np.zeros((3, *placement.data_mask.shape))
    count = min(_NUM_PROBES, _PROBED_CARRIERS // placement.data_mask.size)
    for _ in range(rounds := max(count // _PROBES_AT_A_TIME, 1)):
        weights = phasor(rng.rand(_PROBES_AT_A_TIME, 1, 1, num_modes), dtype)
        channel = model.channel(basis.channel(weights))
        data = phasor(rng.rand(2, _PROBES_AT_A_TIME, 1, placement.num_data_symbols), dtype)
        sent = placement.place(data)
        seen = np.array([model.demodulate(channel.apply(model.modulate(x))) for x in sent])
        first, second = seen * np.conj(sent)
        own += np.mean(first * second.conj(), (0, 1)).real / rounds
        others += np.mean(np.abs(first - second) ** 2, (0, 1)) / (2 * rounds)
        total += np.mean(np.abs(seen) ** 2, (0, 1, 2)) / rounds
    # The data are alike, so their means are surer than each one's sample.
    mask = placement.data_mask
    return mask * max(own[mask].mean(), 0), np.where(mask, others[mask].mean(), total)
