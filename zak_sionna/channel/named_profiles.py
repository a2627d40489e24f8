"""The power-delay profiles that are known by name."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from zak_sionna.channel.models import PowerDelayProfile


@dataclass(frozen=True)
class _StandardProfile(PowerDelayProfile):
    """Base of the tables of Rayleigh paths that are known by name."""

    line_of_sight: Sequence[bool] | None = field(default=None, init=False, repr=False)
    dopplers: Sequence[float | None] | None = field(default=None, init=False, repr=False)


@dataclass(frozen=True)
class VehicularA(_StandardProfile):
    r"""ITU-R M.1225 Vehicular A channel model, with six paths. It is the paper's channel.

    Reference: Precoded Zak-OTFS for Per-Carrier Equalization, arXiv:2507.09894, Table I.

    Args:
        max_doppler: The maximum Doppler shift :math:`\nu_\mathrm{max}` in hertz: the speed over the
            wavelength.
        delay_offset: A delay in seconds that all paths share. See :doc:`/over_the_air`.
        doppler_offset: A Doppler shift in hertz that all paths share.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Example:
        >>> channel = zs.VehicularA(max_doppler=1e3)
        >>> channel.max_delay, channel(batch_size=4).gain.shape
        (2.51e-06, TensorShape([4, 6]))
    """

    delays: Sequence[float] = field(
        default=(0, 0.31e-6, 0.71e-6, 1.09e-6, 1.73e-6, 2.51e-6), init=False, repr=False
    )
    powers_db: Sequence[float] = field(default=(0, -1, -9, -10, -15, -20), init=False, repr=False)


@dataclass(frozen=True)
class EPA(_StandardProfile):
    r"""Extended Pedestrian A (EPA) channel model, with seven paths (3GPP TS 36.104, Annex B.2).

    Args:
        max_doppler: The maximum Doppler shift :math:`\nu_\mathrm{max}` in hertz: the speed over the
            wavelength.
        delay_offset: A delay in seconds that all paths share. See :doc:`/over_the_air`.
        doppler_offset: A Doppler shift in hertz that all paths share.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Example:
        >>> zs.EPA(max_doppler=5.0).max_delay
        4.1e-07
    """

    delays: Sequence[float] = field(
        default=(0, 30e-9, 70e-9, 90e-9, 110e-9, 190e-9, 410e-9), init=False, repr=False
    )
    powers_db: Sequence[float] = field(
        default=(0, -1, -2, -3, -8, -17.2, -20.8), init=False, repr=False
    )


@dataclass(frozen=True)
class EVA(_StandardProfile):
    r"""Extended Vehicular A (EVA) channel model, with nine paths (3GPP TS 36.104, Annex B.2).

    Args:
        max_doppler: The maximum Doppler shift :math:`\nu_\mathrm{max}` in hertz: the speed over the
            wavelength.
        delay_offset: A delay in seconds that all paths share. See :doc:`/over_the_air`.
        doppler_offset: A Doppler shift in hertz that all paths share.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Example:
        >>> zs.EVA(max_doppler=70.0).max_delay
        2.51e-06
    """

    delays: Sequence[float] = field(
        default=(0, 30e-9, 150e-9, 310e-9, 370e-9, 710e-9, 1090e-9, 1730e-9, 2510e-9),
        init=False,
        repr=False,
    )
    powers_db: Sequence[float] = field(
        default=(0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9), init=False, repr=False
    )


@dataclass(frozen=True)
class ETU(_StandardProfile):
    r"""Extended Typical Urban (ETU) channel model, with nine paths (3GPP TS 36.104, Annex B.2).

    Args:
        max_doppler: The maximum Doppler shift :math:`\nu_\mathrm{max}` in hertz: the speed over the
            wavelength.
        delay_offset: A delay in seconds that all paths share. See :doc:`/over_the_air`.
        doppler_offset: A Doppler shift in hertz that all paths share.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.

    Example:
        >>> zs.ETU(max_doppler=300.0).max_delay
        5e-06
    """

    delays: Sequence[float] = field(
        default=(0, 50e-9, 120e-9, 200e-9, 230e-9, 500e-9, 1600e-9, 2300e-9, 5000e-9),
        init=False,
        repr=False,
    )
    powers_db: Sequence[float] = field(
        default=(-1, -1, -1, 0, 0, 0, -3, -5, -7), init=False, repr=False
    )
