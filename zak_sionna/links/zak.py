"""The base of the Zak-OTFS links, and of a user's own."""

import functools
from typing import Any

import keras
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.channel.propagation import Propagation
from zak_sionna.channel.source import source_of
from zak_sionna.channel.windows import warn_about_crystallization
from zak_sionna.dd.pilot_peak import low_papr_pdr_db, sets_the_peak
from zak_sionna.dd.pilots import Pilots, check_pilots
from zak_sionna.dd.zak import inverse_zak, zak
from zak_sionna.frames.stages import accepts, given_stages, within
from zak_sionna.layers.estimators import LMMSEEstimator, PilotEstimator
from zak_sionna.layers.impairments.amplifiers import Amplifier
from zak_sionna.layers.interfaces import Equalizer, Estimator, Precoder
from zak_sionna.links.base import Link
from zak_sionna.links.frame_link import config_of
from zak_sionna.links.modem_check import Transform, by_a_filter
from zak_sionna.links.piloted import PilotedLink


class ZakLink(PilotedLink):
    """Base class of the Zak-OTFS links, which run on a delay-Doppler grid.

    It has every stage but the equalizer. A subclass adds that, and implements ``transmit``.

    Args:
        pilots: Where the pilot and the data lie, with the starting value of :attr:`pdr_db`.
        channel: As for :class:`Link`.
        train_pdr: Whether :attr:`pdr_db` is a trainable weight.
        **options: Those of :class:`Link`.
    """

    STAGES = (
        *Link.STAGES,
        "grid_mapper",
        "modulator",
        "dd_channel",
        "demodulator",
        "estimator",
        "equalizer",
    )
    _LAYERS = (
        *("constellation", "mapper", "demapper", "encoder", "decoder"),
        *("grid_mapper", "modulator", "dd_channel", "demodulator", "estimator"),
        *("tx_impairments", "rx_impairments", "csit", "precoder", "equalizer", "receiver"),
    )

    def __init__(
        self, pilots: Pilots, channel: Any, *, train_pdr: bool = False, **options: Any
    ) -> None:
        arguments: dict[str, Any] = {"train_pdr": train_pdr, "stages": options}
        for name, default in {"num_bits_per_symbol": 2, "coderate": 0.5, "precision": None}.items():
            arguments[name] = options.pop(name, default)
        precision = arguments["precision"]
        source = source_of(channel, check_pilots(pilots).grid, precision=precision)
        if not given_stages(options, ["estimator"]):
            arguments["estimator"] = PilotEstimator(pilots, precision=precision)
        # The subclass adds the layers from the impairments on, and writes its own transmit.
        names = self._LAYERS[: self._LAYERS.index("tx_impairments")]
        self._assemble(config_of(pilots, source, arguments), source, arguments, names)

    @property
    def half_widths(self) -> tuple[int, int]:
        """The reach ``(K, L)`` of the channel's filter, for any ``max_doppler`` that may be set."""
        return self.channel_source.half_widths

    def _presumed_transform(self) -> Transform | None:
        names = ["equalizer", *["estimator"] * (not self.rx.perfect_csi)]
        names = ["precoder", *(names if self.rx.receiver is None else ["receiver"])]
        stages = [x for name in names if isinstance(x := getattr(self, name, None), keras.Layer)]
        if not any(within(kind, *stages) for kind in (Precoder, Estimator, Equalizer)):
            return None
        maps = (functools.partial(x, self.grid) for x in (inverse_zak, zak, by_a_filter))
        return Transform("Zak transform", self.grid.shape, *maps)

    def _warn_about_doppler(self, max_doppler: float) -> None:
        self._warn_about_fit(max_doppler)
        is_untold = within(LMMSEEstimator, self.estimator) and not accepts(
            self.estimator, "max_doppler"
        )
        if is_untold and self.rx.tells_doppler and max_doppler != self.channel.max_doppler:
            checks.warn(
                f"The estimator goes on presuming {self.channel.max_doppler:g} Hz: give its call "
                "an argument max_doppler, and pass that on to its LMMSEEstimator."
            )

    def _warn_about_fit(self, max_doppler: float) -> None:
        warn_about_crystallization(self.grid, self.channel_source.traits.usual_delay, max_doppler)

    def _warn_about_pdr(self) -> None:
        is_amplified = within(Amplifier, *self.rx.impairments) and not self.frame_config.waveform
        if is_amplified and sets_the_peak(self.pilots, self.pdr_db):
            most = low_papr_pdr_db(self.pilots)
            checks.warn(
                f"At pdr_db={self.pdr_db:g} the pilot sets the waveform's peak, and the amplifier "
                "will clip it: give PrecodedLink or IterativeLink low_papr=True, use a "
                f"SpreadPilot, or lower pdr_db to {most:g}."
            )

    def dd_filter(self, channel: Any) -> tf.Tensor:
        """The data frame's effective channel, ``[batch, 2K+1, 2L+1]`` or with antenna axes."""
        return Propagation(self.channel_source, channel).dd_filter
