"""5G NR's uplink, on the channel and the terms of every other link."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import keras
import tensorflow as tf
from sionna.phy.nr import PUSCHConfig, TBConfig
from sionna.phy.nr.utils import decode_mcs_index

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Ports
from zak_sionna.arguments.pusch import pusch_config_of, settings_of
from zak_sionna.channel.source import source_of
from zak_sionna.dd.pilot_patterns import DMRS
from zak_sionna.frames.codes.transport_block import can_code
from zak_sionna.frames.nr.modem import PUSCHModem
from zak_sionna.frames.nr.slot import PUSCH, dmrs_interval
from zak_sionna.frames.nr.stock import StockDemodulator, StockReceiver
from zak_sionna.layers.serialization import serializable
from zak_sionna.links.base import PAPER_CHANNEL, Link
from zak_sionna.links.frame_link import FrameLink, config_of

_MCS_TABLE_SIZES = {1: 29, 2: 28, 3: 29}


@serializable
class PUSCHLink(FrameLink):
    """5G NR physical uplink shared channel (PUSCH), from Sionna's ``PUSCHConfig``.

    It sends what Sionna's ``PUSCHTransmitter`` sends, through the time-domain channel of the other
    links, so inter-carrier interference is simulated. A frame is the slot, and its block is the
    transport block of all layers. The demodulation reference signals (DMRS), the cyclic prefixes
    and the CRCs are charged in energy and in time. See :doc:`/pusch`.

    Reference: 3GPP TS 38.211, TS 38.212 and TS 38.214, as in ``sionna.phy.nr``.

    Args:
        pusch_config: The allocation, the DMRS, the MCS, the layers and the antenna ports. The link
            keeps a copy. It refuses a setting that Sionna ignores, such as ``transform_precoding``.
        channel: The channel model, such as Sionna's ``TDL``. :class:`Link` lists the kinds.
        num_rx_ant: Optional. The receive antennas, at least one for each layer.
        num_iter: The maximum number of turbo iterations.
        receiver: By default the turbo receiver of :class:`IterativeLink`. ``"sionna"`` is Sionna's
            ``PUSCHReceiver`` with its defaults. A layer maps ``(y, no)`` to the block's LLRs.
        perfect_csi: Give the turbo receiver the true channel. The DMRS still count as overhead.
        guard_band: The share of the occupied bandwidth that counts as guard band.
        stopband_attenuation_db: A transmit filter's, as in :class:`OFDMLink`.
        oversampling: Optional. The FFT's size over the subcarriers, by default 4. With
            ``receiver="sionna"`` and ideal hardware, the default is Sionna's own sampling.
        tx_impairments: Layers on the waveform that is sent, such as :class:`RappAmplifier`.
        rx_impairments: Layers on the waveform that is received, such as :class:`ADC`.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        **stages: Layers that replace the link's own. ``estimator="sbl"`` learns the paths.

    Attributes:
        grid: The :class:`DDGrid` that occupies the same band and time, with a carrier for each
            resource element. Its roll-offs take the guard band and the prefixes.
        pilots: The DMRS, for an estimator of ours.
        resource_grid: That of Sionna's ``PUSCHTransmitter``.

    Example:
        >>> from sionna.phy.nr import PUSCHConfig
        >>> pusch = zs.PUSCHLink(PUSCHConfig(), zs.VehicularA(50.0), num_rx_ant=2)
        >>> pusch.num_information_bits, pusch.grid.shape
        (1352, (48, 14))
    """

    STAGES = (*Link.STAGES, "demodulator", "estimator", "equalizer", "receiver")
    _DERIVED = ("resource_grid", "pilots")

    def __init__(
        self,
        pusch_config: PUSCHConfig,
        channel: object = PAPER_CHANNEL,
        *,
        num_rx_ant: int | None = None,
        num_iter: int = 4,
        receiver: str | keras.Layer | None = None,
        perfect_csi: bool = False,
        guard_band: float = 0.1,
        stopband_attenuation_db: float = 0.0,
        oversampling: int | None = None,
        tx_impairments: Sequence[keras.Layer] = (),
        rx_impairments: Sequence[keras.Layer] = (),
        precision: str | None = None,
        **stages: keras.Layer | str,
    ) -> None:
        arguments, settings = dict(locals()), settings_of(pusch_config)
        del arguments["pusch_config"], arguments["receiver"]
        waveform = PUSCH.of(pusch_config, guard_band, stopband_attenuation_db)
        needs_waveform = oversampling or stopband_attenuation_db or tx_impairments or rx_impairments
        waveform = replace(waveform, is_oversampled=bool(needs_waveform) or receiver != "sionna")
        antennas = Ports(num_rx_ant)
        if (ports := pusch_config.num_antenna_ports) > 1:
            antennas = Ports(1 if num_rx_ant is None else num_rx_ant, ports)
        source = source_of(channel, waveform.grid, antennas, precision)
        bits, coderate = _mcs_of(tb := pusch_config.tb)
        arguments |= {"num_bits_per_symbol": bits, "coderate": coderate, "transport_block": True}
        arguments["num_iter"] = checks.integer("num_iter", num_iter)
        config = config_of(DMRS(waveform.grid), source, arguments, waveform)
        modem = cast(PUSCHModem, config.modem)
        if not can_code(modem.transport_format(), bits, coderate):
            raise ValueError(
                f"pusch_config has tb.mcs_index={tb.mcs_index}, whose rate of {coderate:.3g} "
                "Sionna's TBEncoder cannot code in this allocation: choose an MCS with a rate from "
                "0.36 to 0.85."
            )
        stock: dict[str, keras.Layer] = {}
        if isinstance(receiver, str):
            checks.choice("receiver", receiver, ("sionna",))
            stock["receiver"] = StockReceiver(settings, precision)
            if "demodulator" not in stages:
                stock["demodulator"] = StockDemodulator(modem.layout, precision)
        arguments["stages"] = stages | checks.given(receiver=receiver) | stock
        self._assemble(config, source, arguments)
        self.given_stages -= stock.keys()  # they are made anew for another MCS
        self._pusch_settings, self.pilots = settings, config.pilots
        self.resource_grid = modem.resource_grid(self.precision)
        self._pin("pusch_config")

    @property
    def pusch_config(self) -> PUSCHConfig:
        """A copy of the link's config. To change a setting, make a new link from it."""
        return pusch_config_of(self._pusch_settings)

    def _arguments_for(self, num_bits_per_symbol: int, coderate: float) -> dict[str, object]:
        config = self.pusch_config
        for table, size in _MCS_TABLE_SIZES.items():
            rows = [
                *zip(*(x.numpy() for x in decode_mcs_index(tf.range(size), table)), strict=True)
            ]
            if (mcs := (num_bits_per_symbol, coderate)) in rows:
                config.tb.mcs_table, config.tb.mcs_index = table, rows.index(mcs)
                return {"pusch_config": config}
        raise ValueError(f"NR has no MCS of {num_bits_per_symbol} bits at a rate of {coderate:g}.")

    def _warn_about_doppler(self, max_doppler: float) -> None:
        duration = self.resource_grid.ofdm_symbol_duration
        interval = dmrs_interval(self.pusch_config, duration)
        if 2 * max_doppler * interval > 1 and not self.perfect_csi:
            checks.warn(
                f"The DMRS leave gaps of {interval:.3g} s, and Doppler shifts up to "
                f"{max_doppler:.4g} Hz need a DMRS symbol every {0.5 / max_doppler:.3g} s. Expect "
                "an error floor: raise dmrs.additional_position or carrier.subcarrier_spacing.",
                checks.ErrorFloorWarning,
            )


def _mcs_of(tb: TBConfig) -> tuple[int, float]:
    try:
        return int(tb.num_bits_per_symbol), float(tb.target_coderate)
    except tf.errors.InvalidArgumentError:
        raise ValueError(
            f"pusch_config has tb.mcs_index={tb.mcs_index}, which tb.mcs_table={tb.mcs_table} "
            "lacks: give a lower index."
        ) from None
