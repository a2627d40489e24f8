"""The links that take a delay-Doppler grid's symbols over CP-OFDM."""

import inspect
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.channel.source import ChannelSource, source_of
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pilots import Pilots, SinglePilot, check_pilots
from zak_sionna.frames.codes.blocks import information_per_symbol
from zak_sionna.frames.ofdm.waveforms import AFDM, MCOTFS, CyclicPrefixWaveform, ZakOFDM
from zak_sionna.frames.turbo import TURBO_ITERATIONS
from zak_sionna.layers.serialization import serializable
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID, Link
from zak_sionna.links.default_pilots import guard_for, pilots_for, with_low_papr, would_be_clipped
from zak_sionna.links.frame_link import config_of, fields_of, is_amplified
from zak_sionna.links.ofdm_defaults import prefix_for
from zak_sionna.links.origin import origin_of
from zak_sionna.links.piloted import PilotedLink

_DENSE_BITS, _BOOST_DB = 5.5, 5


class SpreadLink(PilotedLink):
    """A subclass names its waveform, and may choose its pilots in its own way."""

    STAGES = (*Link.STAGES, "precoder", "estimator", "equalizer", "receiver")
    _WAVEFORM: type[CyclicPrefixWaveform]
    _DERIVED = (
        *("num_iter", "cyclic_prefix", "guard_band", "window_length", "perfect_csi"),
        *("stopband_attenuation_db", "num_rx_ant", "num_tx_ant", "num_users", "csit", "train_pdr"),
    )

    def __init__(
        self,
        grid: DDGrid = PAPER_GRID,
        channel: Any = PAPER_CHANNEL,
        *,
        pilots: Pilots | None = None,
        num_iter: int | None = None,
        num_bits_per_symbol: int = 2,
        coderate: float | None = 0.5,
        cyclic_prefix: float | None = None,
        guard_band: float = 0.1,
        window_length: float = 0.0,
        stopband_attenuation_db: float = 0.0,
        train_pdr: bool = False,
        perfect_csi: bool = False,
        csit: Any = "perfect",
        num_rx_ant: int | None = None,
        num_tx_ant: int | None = None,
        num_users: int | None = None,
        oversampling: int | None = None,
        tx_impairments: Sequence[Any] = (),
        rx_impairments: Sequence[Any] = (),
        synchronize: bool = False,
        transport_block: bool = False,
        precision: str | None = None,
        **stages: Any,
    ) -> None:
        # A subclass's own arguments come before Keras has set the link up.
        arguments = dict(locals()) | self.__dict__.pop("_own_arguments", {})
        antennas = Antennas(num_rx_ant, num_tx_ant, num_users).separable()
        source = source_of(channel, grid, antennas, precision)
        if num_iter is None and not _precodes(source, arguments):
            arguments["num_iter"] = TURBO_ITERATIONS
        pilots = origin_of(self).choose("pilots", pilots, lambda: self._pilots(source, arguments))
        arguments["cyclic_prefix"] = prefix_for(source, cyclic_prefix)
        self._resolve(source, check_pilots(pilots), arguments)
        waveform = self._WAVEFORM(**fields_of(self._WAVEFORM, arguments))
        prefix = config_of(pilots, source, arguments, waveform).modem.guard  # in whole samples
        config = config_of(pilots, source, arguments, replace(waveform, cyclic_prefix=prefix))
        self._assemble(config, source, arguments | {"cyclic_prefix": prefix})
        self._pin("pilots", "cyclic_prefix", "c1", "num_iter")
        if isinstance(passed_on := self._arguments.arguments.get("options"), dict):
            passed_on |= {"pilots": pilots, "cyclic_prefix": self.cyclic_prefix}

    def _pilots(self, source: ChannelSource, arguments: dict[str, Any]) -> Pilots:
        """A sinc's tails reach through any guard, so dense constellations need a safer pilot."""
        # One chirp has a constant envelope, so no amplifier clips the pilot of AFDM.
        amplified = self._WAVEFORM is not AFDM and is_amplified(self, arguments)
        if _precodes(source, arguments):
            single = SinglePilot(source.grid)
            return with_low_papr(single, would_be_clipped(single, amplified))
        bits = information_per_symbol(arguments["num_bits_per_symbol"], arguments["coderate"])
        pilots: Any = pilots_for(source, bits)
        if bits > _DENSE_BITS:
            (m, n), (rows, columns) = source.grid.shape, getattr(pilots, "guard", (0, 0))
            if columns > n / 2 and rows <= m / 2:
                pilots = replace(pilots, guard=(rows, n))
            pilots = replace(pilots, pdr_db=pilots.pdr_db + _BOOST_DB)
        return pilots_for(source, bits, True) if would_be_clipped(pilots, amplified) else pilots

    def _resolve(self, source: ChannelSource, pilots: Pilots, arguments: dict[str, Any]) -> None:
        """Work out the subclass's own ``arguments``, in place."""

    def _other_keywords(self) -> tuple[str, ...]:
        shared = [*inspect.signature(SpreadLink.__init__).parameters][3:-1]
        own = self._arguments.signature.parameters
        return (*(name for name in shared if name not in own), *super()._other_keywords())


@serializable
class MCOTFSLink(SpreadLink):
    """Multicarrier OTFS (MC-OTFS) link, with the turbo receiver of :doc:`/waveforms`.

    It sends what :class:`MCOTFSModulator` does, with the Doppler period as its subcarrier spacing.

    Args:
        grid: The grid. Its pulse has no effect.
        channel: As for :class:`Link`. Its ``max_doppler`` is the most that can be assigned later.
        pilots: Any pilot pattern on ``grid``, by default that of :class:`IterativeLink`, made
            stronger above 5.5 information bits a symbol.
        num_iter: The maximum number of turbo iterations. By default 4, and behind a precoder none:
            its receiver then has one tap.
        num_bits_per_symbol: 1 for BPSK, or 2, 4, 6 or 8 for QPSK to 256-QAM.
        coderate: From 0.02 to 0.95, or ``None`` to iterate without a code.
        cyclic_prefix: In seconds, by default the delay within which 99.9 % of the energy arrives.
        guard_band: The share of the occupied bandwidth that counts as guard band.
        window_length: The seconds in which one OFDM symbol fades into the next. They are charged.
        stopband_attenuation_db: The transmit filter's, as in :class:`OFDMLink`.
        train_pdr: Whether :attr:`pdr_db` is a trainable weight.
        perfect_csi: Give the receiver the true channel. The pilot still counts as overhead.
        csit: What a precoder knows, as in :class:`PrecodedLink`.
        num_rx_ant: Optional. The receive antennas of an uplink, as in :class:`IterativeLink`.
        num_tx_ant: Optional. With ``num_rx_ant``, antennas that each send a stream. Without it, a
            base station's, which precode by :class:`RZFPrecoder`.
        num_users: Optional. The users of that base station.
        oversampling: Optional. As for :class:`OFDMLink`.
        tx_impairments: Layers on the waveform that is sent, such as :class:`RappAmplifier`.
        rx_impairments: Layers on the waveform that is received, such as :class:`ADC`.
        synchronize: Send a preamble, from which the receiver must find the frame.
        transport_block: Code each frame as an NR transport block, with its CRCs. See :doc:`/pusch`.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        **stages: Layers that replace the link's own, such as ``precoder=RZFPrecoder(grid)`` or
            ``estimator="sbl"``. See :ref:`stages-over-ofdm`.

    Example:
        >>> link = zs.MCOTFSLink()
        >>> link.num_data_symbols, round(link.time_bandwidth)
        (309, 388)
    """

    _WAVEFORM = MCOTFS


@serializable
class ZakOFDMLink(SpreadLink):
    """Zak-OTFS over CP-OFDM, with the turbo receiver of :doc:`/waveforms`, or precoded.

    It sends what :class:`ZakOFDMModulator` does: one OFDM symbol as long as the frame.

    Args:
        grid: The grid. Its pulse has no effect.
        channel: As for :class:`MCOTFSLink`.
        precoder: Optional. With ``RZFPrecoder(grid)`` it is the paper's system, with a
            :class:`SinglePilot` and one tap.
        **options: The other arguments of :class:`MCOTFSLink`.

    Example:
        >>> grid = zs.DDGrid(18, 18)
        >>> link = zs.ZakOFDMLink(grid, precoder=zs.RZFPrecoder(grid))
        >>> link.num_data_symbols, round(link.time_bandwidth)
        (323, 362)
    """

    _WAVEFORM = ZakOFDM

    def __init__(
        self,
        grid: DDGrid = PAPER_GRID,
        channel: Any = PAPER_CHANNEL,
        *,
        precoder: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(grid, channel, precoder=precoder, **options)


@serializable
class AFDMLink(SpreadLink):
    """Affine frequency-division multiplexing (AFDM) link, with the receiver of :doc:`/waveforms`.

    It sends what :class:`AFDMModulator` does, with :math:`L = MN` chirps in the grid's bandwidth. A
    :class:`GuardedPilot` stands for an embedded pilot amid as many empty chirps as its guard has
    carriers, and a :class:`SpreadPilot` for a pseudo-random one under the data.

    Args:
        grid: The grid. Its pulse has no effect.
        channel: As for :class:`MCOTFSLink`.
        c1: The chirp rate. By default :math:`2 L c_1` is the guard's number of Doppler bins. It and
            :math:`L^2 c_1` must be whole, so that the prefix is cyclic.
        c2: The rate of the chirp on the symbols.
        **options: The other arguments of :class:`MCOTFSLink`.

    Example:
        >>> link = zs.AFDMLink()
        >>> link.num_data_symbols, round(2 * 324 * link.c1)
        (309, 5)
    """

    _WAVEFORM = AFDM

    def __init__(
        self,
        grid: DDGrid = PAPER_GRID,
        channel: Any = PAPER_CHANNEL,
        *,
        c1: float | None = None,
        c2: float = 0.0,
        **options: Any,
    ) -> None:
        self.__dict__["_own_arguments"] = {"c1": c1, "c2": checks.number("c2", c2)}
        super().__init__(grid, channel, **options)

    def _resolve(self, source: ChannelSource, pilots: Pilots, arguments: dict[str, Any]) -> None:
        guard = getattr(pilots, "guard", None) or guard_for(source, source.model.max_doppler)
        c1 = origin_of(self).choose(
            "c1", arguments["c1"], lambda: _chirp_rate(source, None, guard[1])
        )
        arguments["c1"] = _chirp_rate(source, c1, guard[1])


def _precodes(source: ChannelSource, arguments: dict[str, Any]) -> bool:
    return source.antennas.is_downlink or arguments["stages"].get("precoder") is not None


def _chirp_rate(source: ChannelSource, given: float | None, usual: int) -> float:
    """One bin of delay must move a symbol past all Doppler shifts, and the last not wrap around."""
    grid, size = source.grid, source.grid.num_carriers
    shift, delay = source.model.max_doppler, source.profile.significant_delay
    least = 2 * math.ceil(round(shift * grid.duration, 4)) + 1
    most = size // (math.ceil(round(delay * grid.bandwidth, 4)) + 1)
    steps = [step for step in range(least, most + 1) if step * size % 2 == 0]
    spread = f"delays up to {delay:.3g} s and Doppler shifts up to {shift:.4g} Hz"
    if not steps:
        raise ValueError(f"No c1 separates {spread} on {size} chirps: use a larger grid.")
    if given is None:
        return min(steps, key=lambda step: abs(step - usual - 0.1)) / (2 * size)
    if not np.isclose(2 * size * checks.number("c1", given), steps, 0, 1e-6).any():
        kind = "an even" if size % 2 else "a whole"
        raise ValueError(
            f"c1={given:g} cannot separate {spread} behind a cyclic prefix: give {kind} number "
            f"from {steps[0]} to {steps[-1]}, divided by {2 * size}."
        )
    return given
