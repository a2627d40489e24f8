"""A model that is not ours, with what a sweep must know to set it beside our links."""

from collections.abc import Callable
from dataclasses import dataclass, field

import tensorflow as tf

from zak_sionna.arguments import checks


@dataclass(frozen=True, eq=False)
class ExternalLink:
    r"""Any model that Sionna's ``sim_ber`` takes, as a link of :func:`sweep` or of :func:`compare`.

    Its rows have a total SNR and a spectral efficiency. They leave out what only the model knows,
    such as the Doppler shift, the SINR and the ACLR. The model brings its own channel. It is
    called as it is, so compile it yourself. As in ``sim_ber``, a block is the bits' last axis.

    Args:
        function: Maps ``batch_size`` and ``ebno_db`` to the bits sent and the bits decided. Its
            Eb/N0 must count the energy of pilots and prefixes, as Sionna's ``ebnodb2no`` does if it
            is given the resource grid.
        num_information_bits: The number of those bits in a frame, over all users and streams.
        time_bandwidth: The time times the bandwidth that a frame occupies, with all its overhead.
        num_carriers: Optional. The total SNR is a frame's energy over this many times :math:`N_0`.
            Give the ``grid.num_carriers`` of our links beside it, so that one total SNR is one
            energy for all. By default it is ``time_bandwidth``.

    Example:
        >>> def error_free(batch_size, ebno_db):
        ...     return np.ones((batch_size, 300)), np.ones((batch_size, 300))
        >>> link = zs.ExternalLink(error_free, num_information_bits=300, time_bandwidth=150)
        >>> (row,) = zs.sweep({"mine": link}, total_snr_db=10, frames=4).rows
        >>> row["spectral_efficiency"], round(row["ebno_db"])
        (2.0, 7)
    """

    function: Callable[..., tuple[tf.Tensor, tf.Tensor]]
    num_information_bits: int
    time_bandwidth: float
    num_carriers: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"function={self.function!r} cannot be called: give a function or a model of "
                "batch_size and ebno_db."
            )
        own, unit = vars(self), "seconds times hertz"
        own["num_information_bits"] = checks.integer(
            "num_information_bits", self.num_information_bits, 1
        )
        own["time_bandwidth"] = checks.number("time_bandwidth", self.time_bandwidth, 1, unit=unit)
        if self.num_carriers is not None:
            own["num_carriers"] = checks.number("num_carriers", self.num_carriers, 1)

    def __call__(self, batch_size: int, ebno_db: float | tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self.function(batch_size=batch_size, ebno_db=ebno_db)
