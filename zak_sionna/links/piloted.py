"""The base of the links whose pilot has a pilot-to-data ratio, which can be set or trained."""

from collections.abc import Sequence

import keras
import tensorflow as tf

from zak_sionna.arguments import checks
from zak_sionna.channel.source import ChannelSource
from zak_sionna.dd.pilot_patterns import Placement
from zak_sionna.dd.pilots import check_pdr_db, check_pilots
from zak_sionna.frames.config import FrameConfig
from zak_sionna.frames.stages import accepts, given_stages, within
from zak_sionna.layers.equalizers import OneTapEqualizer
from zak_sionna.links.frame_link import Arguments, FrameLink


class PilotedLink(FrameLink):
    _DERIVED: tuple[str, ...] = ("pilots",)

    def _assemble(
        self,
        config: FrameConfig,
        source: ChannelSource,
        arguments: Arguments,
        only: Sequence[str] = (),
    ) -> None:
        super()._assemble(config, source, arguments, only)
        self.pilots, start = check_pilots(config.pilots), float(config.pilots.pdr_db)
        given = given_stages(arguments["stages"], sorted(self.given_stages))
        self._stage_with_fixed_pdr = next((k for k, x in given.items() if _fixes_pdr(k, x)), None)
        if checks.flag("train_pdr", arguments.get("train_pdr", False)):
            self._require_adjustable_pdr()
            self.live_settings["pdr_db"] = self._add_weight_at("pdr_db", start)
        else:
            self.live_settings["pdr_db"] = tf.Variable(start, False, dtype=self.rdtype)
        self._warn_about_pdr()

    @property
    def pdr_db(self) -> float:
        """The pilot-to-data energy ratio in dB. Setting it needs no new compilation."""
        return float(self.live_settings["pdr_db"].numpy())

    @pdr_db.setter
    def pdr_db(self, value: float) -> None:
        self._require_adjustable_pdr()
        self.live_settings["pdr_db"].assign(check_pdr_db(value))
        self._warn_about_pdr()

    def _warn_about_pdr(self) -> None:
        """For a waveform on which a strong pilot may be clipped."""

    def _require_adjustable_pdr(self) -> None:
        if name := self._stage_with_fixed_pdr:
            raise ValueError(
                f"pdr_db cannot change, because the {name} that was given would keep the "
                "old value: give its call a pdr_db argument, or make a new link."
            )


def _fixes_pdr(name: str, stage: keras.Layer) -> bool:
    """Whether a stage depends on the pilot's power, but cannot be told of it."""
    depends = name in ("grid_mapper", "estimator") or any(
        map(_uses_pdr, within(keras.Layer, stage))
    )
    return depends and not accepts(stage, "pdr_db")


def _uses_pdr(layer: keras.Layer) -> bool:
    if isinstance(layer, OneTapEqualizer):
        return Placement.of(layer.pilots).energy_under_data > 0
    return accepts(layer, "pdr_db")
