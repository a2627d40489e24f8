"""Sionna RT's paths. Sionna RT itself is never imported here."""

from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import complex_dtype
from zak_sionna.channel.paths import DDPaths
from zak_sionna.channel.sampled import single_antenna


def rt_to_dd_paths(paths: Any, *, normalize: bool = False, precision: str | None = None) -> DDPaths:
    """Sionna RT's ``Paths`` as :class:`DDPaths` of shape ``[num_rx, P]``.

    The gains hold the carrier's phase, and the delays count from each receiver's first path.
    Invalid paths become padding of gain zero.

    Args:
        paths: From ``sionna.rt.PathSolver``, with one transmitter and one antenna at each end.
            Doppler shifts come from the velocities set in the scene.
        normalize: Scale each receiver's paths to a total power of one, which is what the links'
            Eb/N0 presumes. Otherwise the gains keep their path loss, and ``no`` must match it.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
    """
    if not (hasattr(paths, "cir") and hasattr(paths, "doppler")):
        raise TypeError(f"paths={paths!r} is not Sionna RT's Paths: give a PathSolver's result.")
    normalize = checks.flag("normalize", normalize)
    a, tau = paths.cir(out_type="numpy")
    if a.shape[-2] == 0:
        raise ValueError("paths holds no path: raise the solver's max_depth, or move the devices.")
    dtype = complex_dtype(precision)
    # Each receiver becomes an entry of the batch.
    gains, delays = single_antenna((a[:, None], tau[:, None]), dtype)
    valid = delays.numpy() >= 0
    gain, delay = gains.numpy()[..., 0] * valid, delays.numpy() * valid
    doppler = np.reshape(paths.doppler.numpy(), delay.shape).astype(delay.dtype) * valid
    if normalize:
        norm = np.linalg.norm(gain, axis=-1, keepdims=True)
        gain = np.divide(gain, norm, out=np.zeros_like(gain), where=norm > 0)
    # Sionna's gain at time 0 is our g·e^(−j2πντ).
    gain = tf.constant(gain * np.exp(2j * np.pi * doppler * delay), dtype)
    return DDPaths(gain, tf.constant(delay), tf.constant(doppler))
