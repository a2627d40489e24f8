"""Importance sampling of channels: draws biased toward deep fades, with their weights.

Errors come from a small *effective* energy ``gᴴRg`` of the gains ``g``, where
``Rᵢⱼ = sinc(B(τᵢ − τⱼ)) sinc(T(νᵢ − νⱼ))``: paths that a frame cannot tell apart may cancel. The
Doppler shifts are drawn as usual, and the gains so that this energy lies near where frames fail.
"""

import numpy as np
import tensorflow as tf
from sionna.phy import config

from zak_sionna.arguments.antennas import Antennas
from zak_sionna.channel.bridge import stated
from zak_sionna.channel.bridge.sionna_channel import SionnaChannel
from zak_sionna.channel.fixed_paths import FixedPaths
from zak_sionna.channel.model import FadingModel
from zak_sionna.channel.models import PowerDelayProfile
from zak_sionna.channel.paths import DDPaths
from zak_sionna.channel.source import ChannelSource, source_of
from zak_sionna.numerics.tilting import QuadraticForm, draw_from_mixture

# The target mean energies, relative to the least that could carry the bits. The last is relative to
# the mean, whatever the noise: interference too does most harm where the main paths cancel.
_OVER_THE_LEAST, _OVER_THE_MEAN = np.array([3.5, 7.0, 15.0]), 0.1
_SHARES = np.array([0.25, 0.3, 0.2, 0.25])
_MOST_PATHS = 128


def gaussian_profile(model: FadingModel) -> PowerDelayProfile:
    """The profile that draws as ``model`` does. If none can be tilted, the error says why."""
    if isinstance(model, SionnaChannel) and stated.is_flat_rayleigh(model.model):
        return PowerDelayProfile([0.0], [0.0], 0.0)
    if isinstance(model, FixedPaths):
        reason = "its paths are given, and not drawn"
    elif not isinstance(model, PowerDelayProfile):
        reason = "its gains have no known density (Sionna's TDL and CDL are sums of sinusoids)"
    elif all(model.line_of_sight or [False]):
        reason = "all its paths are lines of sight, which do not fade"
    elif len(model.delays) > _MOST_PATHS:
        reason = f"its {len(model.delays)} paths are more than the {_MOST_PATHS} that can be tilted"
    else:
        return model
    raise ValueError(
        f"importance_sampling=True cannot tilt this channel, since {reason}: give a "
        "PowerDelayProfile with Rayleigh paths, or turn importance sampling off."
    )


def draw_deep_fades(
    source: ChannelSource, batch_size: int, max_doppler: float, least_energy: float, heaviest: float
) -> tuple[DDPaths, np.ndarray]:
    """Paths in the shape that ``source`` gives them, and the weight of each frame.

    One user or stream of a frame is tilted, over all its antennas. Enough frames stay untilted that
    no weight exceeds ``heaviest``.
    """
    profile, antennas = gaussian_profile(source.model), source.antennas
    num_rx, num_tx = source.antennas.shape
    users = antennas.num_users or 1  # each has shifts of its own
    one = source_of(profile, source.grid, Antennas(num_rx // users, num_tx))
    drawn = one.draw(batch_size * users, tf.constant(max_doppler, tf.float64)).tensors
    gain, delay, doppler = (np.reshape(x, (batch_size, -1, *x.shape[2:])) for x in drawn)

    order = (0, 1, 2, 3) if antennas.is_downlink else (0, 2, 1, 3)
    gain = gain.transpose(order)  # [batch, streams, antennas, paths]
    grid, fades = source.grid, ~np.array(profile.line_of_sight or [False] * gain.shape[-1])
    overlap = _overlap(grid.bandwidth * delay) * _overlap(grid.duration * doppler)
    deviation, direct = np.sqrt(profile.mean_powers) * fades, gain * ~fades
    values, vectors = np.linalg.eigh(deviation[:, None] * overlap * deviation)
    flat = (batch_size, gain.shape[1], -1)
    form = QuadraticForm(
        np.broadcast_to(np.maximum(values, 0)[:, :, None], gain.shape).reshape(flat),
        ((direct @ overlap * deviation) @ vectors).reshape(flat),
        np.sum(direct @ overlap * direct.conj(), (2, 3)).real,
    )
    standard = np.where(fades, gain / np.sqrt(profile.mean_powers), _normal(gain.shape))
    targets = np.append(least_energy * _OVER_THE_LEAST, _OVER_THE_MEAN * gain.shape[2])
    mixture = targets, _SHARES * (1 - 1 / heaviest), config.np_rng
    u, weights = draw_from_mixture(form, (standard @ vectors).reshape(flat), *mixture)
    gain = direct + u.reshape(gain.shape) @ vectors.swapaxes(-1, -2) * deviation
    parts = gain.transpose(order), delay, doppler
    return DDPaths(*(x if source.antennas.has_axes else x[:, 0, 0] for x in parts)), weights


def _overlap(bins: np.ndarray) -> np.ndarray:
    """``[batch, users, 1, P]`` to ``[batch, users, P, P]``."""
    return np.sinc(bins - bins.swapaxes(-1, -2))


def _normal(shape: tuple[int, ...]) -> np.ndarray:
    """Stands in for a line of sight, so that all of ``u`` is standard in any basis."""
    return config.np_rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5
