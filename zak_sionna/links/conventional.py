"""The paper's baseline: an embedded pilot and joint equalization."""

from typing import Any

import tensorflow as tf

from zak_sionna import checks
from zak_sionna.channel.probing import as_fading, delay_profile, significant_delay
from zak_sionna.channel.realization import ChannelRealization
from zak_sionna.dd.grid import DDGrid, DDSupport, as_support, check_grid, over_doppler_period
from zak_sionna.dd.pilots import EmbeddedPilot
from zak_sionna.layers.equalizers import JointEqualizer
from zak_sionna.layers.serialization import serializable
from zak_sionna.links.base import PAPER_CHANNEL, PAPER_GRID
from zak_sionna.links.zak import ZakLink


@serializable
class ConventionalLink(ZakLink):
    """Zak-OTFS with a guard strip, read-off estimation and LMMSE. The defaults are the paper's.

    Args:
        grid: The grid and its pulse.
        channel: As for :class:`Link`.
        num_bits_per_symbol: 1, 2, 4, 6 or 8.
        coderate: From 1/5 to 0.95, or ``None`` for no code.
        pdr_db: The pilot-to-data energy ratio.
        train_pdr: Whether ``pdr_db`` is a trainable weight.
        guard_width: The strip's width. By default the taps read off and one more on each side,
            which is 9 for the paper's set-up.
        support: The taps read off. By default every Doppler bin, and the delays that
            :meth:`DDGrid.support` gives for 99.9 % of the channel's energy. Fewer Doppler bins
            give a less noisy estimate.
        perfect_csi: Give the receiver every tap of the true channel. The pilot is still sent and
            charged.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        **stages: Layers that replace the link's own, such as ``estimator=...``.

    Example:
        >>> link = zs.ConventionalLink()
        >>> link.guard_width, link.num_information_bits
        (9, 162)
    """

    def __init__(
        self,
        grid: DDGrid = PAPER_GRID,
        channel: Any = PAPER_CHANNEL,
        *,
        num_bits_per_symbol: int = 2,
        coderate: float | None = 0.5,
        pdr_db: float = 0.0,
        train_pdr: bool = False,
        guard_width: int | None = None,
        support: DDSupport | None = None,
        perfect_csi: bool = False,
        precision: str | None = None,
        **stages: Any,
    ) -> None:
        channel = as_fading(channel, check_grid(grid))
        max_delay = significant_delay(*delay_profile(channel, grid))
        pilots = _layout(grid, max_delay, guard_width, pdr_db, support)
        super().__init__(
            pilots,
            channel,
            num_bits_per_symbol=num_bits_per_symbol,
            coderate=coderate,
            train_pdr=train_pdr,
            precision=precision,
            **stages,
        )
        self.guard_width, self.support = pilots.guard_width, pilots.window
        self._pin("guard_width", "support")
        self.perfect_csi = checks.flag("perfect_csi", perfect_csi)
        reads_off = not perfect_csi and stages.get("estimator") is None
        self.add_stages(
            stages,
            equalizer=lambda: JointEqualizer(
                pilots,
                support=pilots.window if reads_off else None,
                constellation=self._qam,
                precision=self.precision,
            ),
        )

    def transmit(
        self, symbols: tf.Tensor, channel: ChannelRealization, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        run = self.run_stage
        h = self.dd_filter(channel)
        s = run(self.modulator, run(self.grid_mapper, symbols))
        y = run(self.demodulator, run(self.dd_channel, s, h, no))
        h_hat, err_var = (h, 0.0) if self.perfect_csi else run(self.estimator, y, no)
        return run(self.equalizer, y, h_hat, err_var, no)


def _layout(
    grid: DDGrid,
    max_delay: float,
    guard_width: int | None,
    pdr_db: float,
    support: DDSupport | None,
) -> EmbeddedPilot:
    if support is None:
        reached = grid.support(max_delay, 0)
        support = over_doppler_period(grid, reached.k_min, reached.k_max)
        num_taps = len(support.delays)
        if guard_width is not None and checks.integer("guard_width", guard_width) < num_taps:
            return EmbeddedPilot(grid, guard_width, pdr_db)
    as_support(support)
    width = len(support.delays) + 2 if guard_width is None else guard_width
    return EmbeddedPilot(grid, width, pdr_db, support)
