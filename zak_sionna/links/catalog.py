"""The links that are known by name, to the command, to ``compare``, to plots and to recordings.

The command's help needs the names without TensorFlow, so the classes load on first use.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import zak_sionna as zs
from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas


@dataclass(frozen=True)
class Entry:
    """A preset, with some of its arguments fixed.

    Attributes:
        kind: The name of its class.
        style: Its colour and its marker.
        options: The keywords of :meth:`build` that apply to it, beside those that all links take.
        antennas: The antenna arguments that it takes.
        precoder: The name of its precoder's class, if that is not the preset's own.
    """

    kind: str
    style: tuple[str, str]
    options: tuple[str, ...]
    antennas: tuple[str, ...] = ()
    precoder: str | None = None
    fixed: Mapping[str, object] = field(default_factory=dict)

    @property
    def link_type(self) -> Any:
        return getattr(zs, self.kind)

    @property
    def precodes(self) -> bool:
        return self.kind == "PrecodedLink" or bool(self.precoder) or "num_tx_ant" in self.fixed

    def options_with(self, antennas: Antennas) -> tuple[str, ...]:
        """Any link that serves a base station's antennas precodes."""
        return self.options + _CSIT * (antennas.is_downlink and "num_users" in self.antennas)

    def serves(self, antennas: Antennas) -> bool:
        """Whether it has a use for all these arguments, and as many antennas as it needs."""
        is_uplink_only = "num_rx_ant" in self.antennas and "num_users" not in self.antennas
        lacks_receivers = is_uplink_only and antennas.is_downlink
        return set(antennas.arguments) <= set(self.antennas) and not lacks_receivers

    def build(
        self,
        grid: Any,
        channel: Any,
        pilots: tuple[int, int] | str | None = None,
        iterations: int | None = None,
        doppler_taps: int | None = None,
        uplink: Mapping[str, object] | None = None,
        subcarriers: int | None = None,
        **own: Any,
    ) -> Any:
        """From the preset's arguments, and these that the command has in a shorter form.

        Args:
            pilots: A guard's size or ``"spread"``.
            doppler_taps: Those that are read off to either side of the pilot.
            uplink: Arguments of :class:`UplinkCSIT`.
            subcarriers: Those of :class:`CPFreeOFDM`, by default one for each delay bin.
        """
        own = {**self.fixed, **own, **checks.given(num_iter=iterations)}
        if "waveform" in self.fixed:
            count = grid.num_delay_bins if subcarriers is None else subcarriers
            own["waveform"] = getattr(zs, own["waveform"])(count)
        if pilots is not None:
            own["pilots"] = (
                zs.SpreadPilot(grid) if isinstance(pilots, str) else zs.GuardedPilot(grid, pilots)
            )
        if self.precoder is not None:
            antennas = {"num_rx_ant": own.get("num_users"), "num_tx_ant": own.get("num_tx_ant")}
            own["precoder"] = getattr(zs, self.precoder)(grid, **antennas)
        if uplink:
            from zak_sionna.channel.source import source_of
            from zak_sionna.frames.csit import as_csit

            own["csit"] = as_csit(own["csit"], source_of(channel, grid), **uplink)
        if doppler_taps is not None:
            usual = self.link_type(grid, channel, **own).support
            own["support"] = zs.DDSupport(usual.k_min, usual.k_max, doppler_taps)
        return self.link_type(grid, channel, **own)


class SlotEntry(Entry):
    """NR's PUSCH, on the grid that a slot of it occupies."""

    def build(self, grid: Any, channel: Any, *_: object, **own: Any) -> Any:
        config = slot_config(grid.num_delay_bins // _PRB, grid.doppler_period)
        if (layers := own.pop("num_tx_ant", 1)) not in (1, 2, 4):
            raise ValueError(f"num_tx_ant={layers} is no number of NR's ports: give 1, 2 or 4.")
        config.num_layers = config.num_antenna_ports = layers
        config.tb.mcs_table, config.tb.mcs_index = own.pop("mcs", (1, config.tb.mcs_index))
        turns = channel.max_doppler * grid.occupied_duration / grid.num_doppler_bins
        fewest = next((count for count, gap in _DMRS_GAPS.items() if turns * gap < _MOST_TURNS), 4)
        config.dmrs.additional_position = own.pop("dmrs_symbols", fewest) - 1
        own |= checks.given(num_iter=own.pop("iterations", None))
        return self.link_type(config, channel, **own)


def slot_config(prbs: int, subcarrier_spacing: float) -> Any:
    """Sionna's ``PUSCHConfig`` of a whole slot."""
    from sionna.phy.nr import PUSCHConfig

    config = PUSCHConfig()
    config.carrier.n_size_grid = prbs
    config.carrier.subcarrier_spacing = round(subcarrier_spacing / 1e3)
    return config


_PRB = 12
# The widest gap between so many DMRS symbols, and how far a path's phase may turn over it.
_DMRS_GAPS, _MOST_TURNS = {2: 9, 3: 5}, 0.25
_CSIT, _PEAK, _TURBO = ("csit", "uplink"), ("pulse_span", "low_papr"), ("iterations", "estimator")
_PREFIX = ("cyclic_prefix", "window_length", "guard_band", "stopband_attenuation_db")
_LATTICE = ("subcarrier_spacing", "pilot_spacing", "pilot_boost_db", "interleave", *_PREFIX)
_PRECODED, _SPREAD, _OFDM = (*_CSIT, *_PEAK), ("pilots", *_TURBO, *_PREFIX), (*_LATTICE, *_TURBO)
_RX, _TX, _USERS = ("num_rx_ant",), ("num_tx_ant",), ("num_tx_ant", "num_users")
_STRIP, _UPLINK = ("guard_width", "doppler_taps", "pulse_span"), _RX + _TX
_CP_FREE, _ON_OFDM = ("subcarriers", "pulse_span", *_TURBO), (*_CSIT, *_PREFIX)
LINKS = {
    "precoded": Entry("PrecodedLink", ("tab:blue", "o"), _PRECODED, _USERS),
    "precoded-rzf": Entry("PrecodedLink", ("tab:green", "^"), _PRECODED, _USERS, "RZFPrecoder"),
    "precoded-thp": Entry("PrecodedLink", ("tab:cyan", "p"), _PRECODED, _TX, "THPrecoder"),
    "conventional": Entry("ConventionalLink", ("tab:orange", "s"), _STRIP, _RX),
    "iterative": Entry("IterativeLink", ("tab:brown", "X"), ("pilots", *_TURBO, *_PEAK), _UPLINK),
    "ofdm": Entry("OFDMLink", ("tab:red", "D"), (*_OFDM, "interpolation"), _RX + _USERS),
    "ofdm-rzf": Entry("OFDMLink", ("salmon", "d"), _LATTICE, fixed={"num_tx_ant": 1}),
    "cp-free-ofdm": Entry(
        "IterativeLink", ("crimson", "*"), _CP_FREE, _UPLINK, fixed={"waveform": "CPFreeOFDM"}
    ),
    "dft-s-ofdm": Entry(
        "OFDMLink", ("maroon", "+"), _OFDM, _UPLINK, fixed={"transform_precoding": True}
    ),
    "zak-ofdm": Entry("ZakOFDMLink", ("navy", "h"), _SPREAD, _UPLINK),
    "zak-ofdm-rzf": Entry("ZakOFDMLink", ("darkolivegreen", "8"), _ON_OFDM, _USERS, "RZFPrecoder"),
    "mc-otfs": Entry("MCOTFSLink", ("tab:pink", "H"), _SPREAD, _UPLINK),
    "afdm": Entry("AFDMLink", ("tab:olive", "x"), _SPREAD, _UPLINK),
}
"""Those that fit any grid."""
PUSCH = "pusch"
_SLOT = ("dmrs_symbols", "receiver", *_TURBO, "stopband_attenuation_db")
SIMULATED = LINKS | {PUSCH: SlotEntry("PUSCHLink", ("darkorange", "1"), _SLOT, _UPLINK)}
