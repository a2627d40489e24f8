"""Sionna RT's paths. Sionna RT itself is never imported here."""

from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import complex_dtype
from zak_sionna.channel.cir import by_pair, checked_cir, own_axes
from zak_sionna.channel.paths import DDPaths


def rt_to_dd_paths(paths: Any, *, normalize: bool = False, precision: str | None = None) -> DDPaths:
    """Convert ray-traced ``Paths`` from Sionna RT to :class:`DDPaths` of shape ``[num_rx, P]``.

    The gains hold the carrier's phase, and the delays count from each receiver's first path, from
    whichever transmitter. Invalid paths become padding of gain zero. With more than one pair of
    antennas, the shape is ``[num_rx, num_rx_ant, num_tx · num_tx_ant, P]``.

    Args:
        paths: From ``sionna.rt.PathSolver``. Doppler shifts come from the velocities set in the
            scene.
        normalize: Scale each receiver's paths to a total power of one, on average over its pairs
            of antennas, which is what the links' Eb/N0 presumes. Otherwise the gains keep their
            path loss, and ``no`` must match it.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
    """
    if not (hasattr(paths, "cir") and hasattr(paths, "doppler")):
        raise TypeError(f"paths={paths!r} is not Sionna RT's Paths: give a PathSolver's result.")
    normalize = checks.flag("normalize", normalize)
    a, tau = _from_first_path(paths)
    dtype = complex_dtype(precision)
    # Each receiver becomes an entry of the batch.
    a, tau = checked_cir((a[:, None], tau[:, None]), dtype)
    _, shifts = checked_cir((a, paths.doppler.numpy()[:, None]), dtype)
    gain, delay = (part.numpy() for part in by_pair(a, tau, own_axes(a)))
    valid = delay >= 0
    gain, delay = gain[..., 0] * valid, delay * valid
    doppler = shifts.numpy().reshape(delay.shape) * valid
    if normalize:
        energy = np.sum(np.abs(gain) ** 2, -1, keepdims=True)
        norm = np.sqrt(energy.mean(tuple(range(1, gain.ndim)), keepdims=True))
        gain = np.divide(gain, norm, out=np.zeros_like(gain), where=norm > 0)
    # Sionna's gain at time 0 is our g·e^(−j2πντ).
    gain = tf.constant(gain * np.exp(2j * np.pi * doppler * delay), dtype)
    return DDPaths(gain, tf.constant(delay), tf.constant(doppler))


def _from_first_path(paths: Any) -> tuple[np.ndarray, np.ndarray]:
    """Sionna counts delay and phase from each transmitter's own first path, or from neither."""
    a, tau = paths.cir(out_type="numpy")
    if a.shape[-2] == 0:
        raise ValueError("paths holds no path: raise the solver's max_depth, or move the devices.")
    whole_a, whole_tau = paths.cir(normalize_delays=False, out_type="numpy")
    if tau.ndim == 3:
        tau, whole_tau = tau[:, None, :, None], whole_tau[:, None, :, None]
    within = (1, 3, 4)  # a pair of devices
    starts = whole_tau.min(within, keepdims=True, initial=whole_tau.max(), where=tau >= 0)
    phases = np.angle(np.sum(whole_a * a.conj(), (*within, 5)).reshape(starts.shape))
    first = starts.argmin(2, keepdims=True)
    lags, turns = (x - np.take_along_axis(x, first, 2) for x in (starts, phases))
    return a * np.exp(1j * turns[..., None]), np.where(tau >= 0, tau + lags, -1)
