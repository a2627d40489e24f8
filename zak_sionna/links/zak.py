"""What the Zak-OTFS links share: the pilot's power and the effective channel."""

import functools
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.channel.windows import warn_about_crystallization
from zak_sionna.dd.pilot_peak import low_papr_pdr_db, sets_the_peak
from zak_sionna.dd.pilots import Pilots, check_pdr_db, check_pilots
from zak_sionna.dd.tails import share_beyond
from zak_sionna.dd.waveform import PulseShaper
from zak_sionna.dd.zak import inverse_zak, zak
from zak_sionna.layers.channels import DDChannel
from zak_sionna.layers.estimators import PilotEstimator
from zak_sionna.layers.grid_mapper import DDGridMapper
from zak_sionna.layers.impairments.amplifiers import Amplifier
from zak_sionna.layers.interfaces import Equalizer, Estimator, Precoder
from zak_sionna.layers.internals import layers_within
from zak_sionna.layers.modulation import ZakDemodulator, ZakModulator
from zak_sionna.layers.thp import FoldingDemapper
from zak_sionna.links.base import Link
from zak_sionna.links.halves import WaveformLink
from zak_sionna.links.mapping import Mapping
from zak_sionna.links.modem_check import Transform, by_a_filter
from zak_sionna.links.modulo import ModuloMapping, check_modulo_stages, uses_modulo
from zak_sionna.links.stage_checks import (
    check_antennas,
    check_layout,
    check_same_grid,
    fixes_pdr,
    priors_within,
)
from zak_sionna.links.stages import accepts
from zak_sionna.links.turbo import TurboLoop
from zak_sionna.links.zak_parts import StageEstimator, ZakReceiver, ZakTransmitter, ZakWaveform

_MOST_CUT_OFF = 5e-5  # −43 dB: beyond this, the link runs on its waveform


class ZakLink(WaveformLink):
    """Base class of the Zak-OTFS links, which run on a delay-Doppler grid.

    It has every stage but the equalizer. A subclass adds that, and implements ``transmit``.

    Args:
        pilots: Where the pilot and the data lie, with the starting value of :attr:`pdr_db`.
        channel: As for :class:`Link`.
        train_pdr: Whether :attr:`pdr_db` is a trainable weight.
        **options: Those of :class:`Link`.

    Attributes:
        half_widths: ``(K, L)`` of the channel's filter, wide enough for any ``max_doppler`` that
            may be set.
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
    _DERIVED = ("pilots", "half_widths")

    def __init__(
        self, pilots: Pilots, channel: Any, *, train_pdr: bool = False, **options: Any
    ) -> None:
        pilots = check_pilots(pilots)
        grid = pilots.grid
        super().__init__(grid, channel, pilots.num_data_symbols, **options)
        self.pilots, self.train_pdr = pilots, checks.flag("train_pdr", train_pdr)
        self._pdr_db = (
            self._add_weight_at("pdr_db", pilots.pdr_db)
            if train_pdr
            else tf.Variable(float(pilots.pdr_db), trainable=False, dtype=self.rdtype)
        )
        self._parts.parameters["pdr_db"] = self._pdr_db
        self._parts.stages.state["pdr_db"] = lambda: tf.convert_to_tensor(self._pdr_db)
        self.half_widths = self._parts.channel.half_widths
        precision, antennas = self.precision, self._parts.antennas
        receiver, radio = antennas.at_receiver, self._parts.radio
        self.add_stages(
            options,
            grid_mapper=lambda: DDGridMapper(pilots, precision=precision, **receiver.keywords),
            modulator=lambda: ZakModulator(grid, precision=precision),
            dd_channel=lambda: DDChannel(grid, "time", precision=precision, **antennas.keywords),
            demodulator=lambda: ZakDemodulator(grid, precision=precision),
            estimator=self._default_estimator,
        )
        self._parts.waveform = ZakWaveform(
            pilots,
            self._pdr_db,
            antennas,
            self._bound(self.modulator),
            self.dd_filter,
            self._bound(self.dd_channel),
            self._bound(self.demodulator),
            self.cdtype,
            PulseShaper(grid, radio.oversampling, radio.pulse_span),
        )
        if radio.is_used and options.get("dd_channel") is not None:
            raise ValueError(
                "dd_channel has no effect in a link that runs on its waveform: give a layer on "
                "the waveform in rx_impairments, or leave out oversampling and the impairments."
            )
        lost = share_beyond(grid.pulse, self.half_widths)
        if lost > _MOST_CUT_OFF and options.get("dd_channel") is None:
            radio.carry_tails(lost)
        self._warn_about_peak()
        given = {name: options[name] for name in self._stage_names if options.get(name) is not None}
        for name, stage in given.items():
            check_layout(name, stage, pilots)
            if name in ("grid_mapper", "estimator", "equalizer"):
                check_antennas(name, stage, receiver)
            elif name in ("precoder", "dd_channel"):
                check_antennas(name, stage, antennas)
        check_same_grid("dd_channel", self.dd_channel, grid)
        self._stage_with_fixed_pdr = next((n for n, s in given.items() if fixes_pdr(n, s)), None)
        if train_pdr:
            self._require_adjustable_pdr()
        # A prior that presumes another Doppler shift than the channel's is wrong on purpose.
        self._prior_follows = all(
            prior.channel.max_doppler == self.channel.max_doppler
            for prior in priors_within(self.estimator)
        )
        if self._prior_follows:
            self._parts.stages.state["max_doppler"] = self._parts.channel.presumed_doppler

    def _add_mapping(self, stages: dict[str, Any], *_: Any) -> Mapping:
        if not uses_modulo(stages):
            return super()._add_mapping(stages)
        mapping = super()._add_mapping(
            stages, ModuloMapping, FoldingDemapper(precision=self.precision)
        )
        given = {name: stages[name] for name in self._stage_names if stages.get(name) is not None}
        check_modulo_stages(given, mapping.points())
        return mapping

    @property
    def _at_receiver(self) -> dict[str, Any]:
        """The keywords that make a layer for this link's receiver."""
        return {"precision": self.precision, **self._parts.antennas.at_receiver.keywords}

    def _default_estimator(self) -> Any:
        return PilotEstimator(self.pilots, **self._at_receiver)

    def _assemble_zak(
        self, stages: dict[str, Any], transmitter: Any = None, num_iter: int | None = None
    ) -> None:
        parts, run = self._parts, self._parts.stages
        estimator = StageEstimator(run, self.estimator)

        def receiver() -> ZakReceiver:
            used = [self.equalizer, *[self.estimator] * (parts.estimator is estimator)]
            loop = None if num_iter is None else TurboLoop(self, num_iter, used)
            # After the modulo operation, the symbols' power says nothing of their gain.
            biased = parts.radio.compresses and not (self.perfect_csi or uses_modulo(stages))
            chain = run, self.equalizer, parts.mapping, parts.antennas.at_receiver
            return ZakReceiver(*chain, loop, biased)

        transmitter = transmitter or ZakTransmitter(parts.waveform, self._bound(self.grid_mapper))
        self._assemble(stages, transmitter, estimator, receiver)

    def _presumed_transform(self) -> Transform | None:
        names = ["equalizer", *["estimator"] * (not getattr(self, "perfect_csi", False))]
        names = ["precoder", *(["receiver"] if self._has_receiver_stage else names)]
        stages = (x for name in names if isinstance(x := getattr(self, name, None), keras.Layer))
        layers = (layer for stage in stages for layer in layers_within(stage))
        if not any(isinstance(layer, Precoder | Estimator | Equalizer) for layer in layers):
            return None
        maps = (functools.partial(x, self.grid) for x in (inverse_zak, zak, by_a_filter))
        return Transform("Zak transform", self.grid.shape, *maps)

    def _warn_about_doppler(self, max_doppler: float) -> None:
        self._warn_about_fit(max_doppler)
        is_untold = priors_within(self.estimator) and not accepts(self.estimator, "max_doppler")
        if is_untold and self._prior_follows and max_doppler != self.channel.max_doppler:
            checks.warn(
                f"The estimator goes on presuming {self.channel.max_doppler:g} Hz: give its call "
                "an argument max_doppler, and pass that on to its LMMSEEstimator."
            )

    def _warn_about_fit(self, max_doppler: float) -> None:
        warn_about_crystallization(self.grid, self._parts.channel.traits.usual_delay, max_doppler)

    @property
    def pdr_db(self) -> float:
        """The pilot-to-data energy ratio in dB. Setting it needs no new compilation."""
        return float(self._pdr_db.numpy())

    @pdr_db.setter
    def pdr_db(self, value: float) -> None:
        self._require_adjustable_pdr()
        self._pdr_db.assign(check_pdr_db(value))
        self._warn_about_peak()

    def _warn_about_peak(self) -> None:
        if self._parts.radio.within(Amplifier) and sets_the_peak(self.pilots, self.pdr_db):
            most = low_papr_pdr_db(self.pilots)
            checks.warn(
                f"At pdr_db={self.pdr_db:g} the pilot sets the waveform's peak, and the amplifier "
                "will clip it: give PrecodedLink or IterativeLink low_papr=True, use a "
                f"SpreadPilot, or lower pdr_db to {most:g}."
            )

    def dd_filter(self, channel: ChannelRealization) -> tf.Tensor:
        """The data frame's effective channel, ``[batch, 2K+1, 2L+1]`` or with antenna axes."""
        return channel.filters(self.half_widths, np.zeros(1))[..., 0, :, :]

    def _require_adjustable_pdr(self) -> None:
        if name := self._stage_with_fixed_pdr:
            raise ValueError(
                f"pdr_db cannot change, because the {name} that was given would keep the "
                "old value: give its call a pdr_db argument, or make a new link."
            )
