"""What the Zak-OTFS links share: the pilot's power and the effective channel."""

import warnings
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.channel.windows import warn_about_crystallization, window_for
from zak_sionna.dd.antennas import Antennas
from zak_sionna.dd.pilots import Pilots, check_pdr_db, check_pilots, pilot_energy
from zak_sionna.layers.channels import DDChannel
from zak_sionna.layers.estimator import PilotEstimator
from zak_sionna.layers.grid_mapper import DDGridMapper
from zak_sionna.layers.modulation import ZakDemodulator, ZakModulator
from zak_sionna.links.base import Link
from zak_sionna.links.stage_checks import (
    check_antennas,
    check_layout,
    check_same_grid,
    fixes_pdr,
    priors_within,
)
from zak_sionna.links.stages import accepts


class ZakLink(Link):
    """Base of the links on a delay-Doppler grid.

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
        self._parts.settings["pdr_db"] = self._pdr_db
        self._parts.stages.on_offer["pdr_db"] = lambda: tf.convert_to_tensor(self._pdr_db)
        self.half_widths = window_for(
            grid, self.channel.max_delay, self._parts.channel.source.doppler_limit
        )
        precision, antennas = self.precision, self._parts.antennas
        # In a downlink each user has a frame and a receiver of its own.
        receiver = Antennas() if self._parts.terminals.is_downlink else antennas
        self._receiver = receiver
        self.add_stages(
            options,
            grid_mapper=lambda: DDGridMapper(pilots, precision=precision, **receiver.keywords),
            modulator=lambda: ZakModulator(grid, precision=precision),
            dd_channel=lambda: DDChannel(grid, "time", precision=precision, **antennas.keywords),
            demodulator=lambda: ZakDemodulator(grid, precision=precision),
            estimator=self._default_estimator,
        )
        given = {name: options[name] for name in self.STAGES if options.get(name) is not None}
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
            self._parts.stages.on_offer["max_doppler"] = self._parts.channel.current_doppler

    def _default_estimator(self) -> Any:
        return PilotEstimator(self.pilots, precision=self.precision, **self._receiver.keywords)

    def _warn_about_doppler(self, max_doppler: float) -> None:
        warn_about_crystallization(self.grid, self._parts.channel.source.usual_delay, max_doppler)
        is_untold = priors_within(self.estimator) and not accepts(self.estimator, "max_doppler")
        if is_untold and self._prior_follows and max_doppler != self.channel.max_doppler:
            warnings.warn(
                f"The estimator goes on presuming {self.channel.max_doppler:g} Hz: give its call "
                "an argument max_doppler, and pass that on to its LMMSEEstimator.",
                stacklevel=4,
            )

    @property
    def pdr_db(self) -> float:
        """The pilot-to-data energy ratio in dB. Setting it needs no new compilation."""
        return float(self._pdr_db.numpy())

    @pdr_db.setter
    def pdr_db(self, value: float) -> None:
        self._require_adjustable_pdr()
        self._pdr_db.assign(check_pdr_db(value))

    def frame_energy(self) -> tf.Tensor:
        """The energy of the data symbols, one each, and of the pilot."""
        return self.num_data_symbols + pilot_energy(self.pilots, tf.convert_to_tensor(self._pdr_db))

    def dd_filter(self, channel: ChannelRealization) -> tf.Tensor:
        """The data frame's effective channel, ``[batch, 2K+1, 2L+1]`` or with antenna axes."""
        return channel.filters(self.half_widths, np.zeros(1))[..., 0, :, :]

    def _modulate(self, x: tf.Tensor) -> tf.Tensor:
        antennas = self._parts.antennas
        return antennas.by_transmitter(self.run_stage(self.modulator, antennas.each(x)))

    def _receive(self, s: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """The frames that the samples ``s`` become at the receiving antennas."""
        run, antennas = self.run_stage, self._parts.antennas
        r = antennas.each(run(self.dd_channel, s, h, no))
        return antennas.by_receiver(run(self.demodulator, r))

    def _by_stream(self, x_hat: Any, no_eff: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """A joint equalizer's outputs, with the streams folded into the batch."""
        x_hat, no_eff = self._checked(x_hat, no_eff)
        return self._parts.antennas.each(x_hat), self._parts.antennas.each(no_eff)

    def _require_adjustable_pdr(self) -> None:
        if name := self._stage_with_fixed_pdr:
            raise ValueError(
                f"pdr_db cannot change, because the {name} that was given would keep the "
                "old value: give its call a pdr_db argument, or make a new link."
            )
