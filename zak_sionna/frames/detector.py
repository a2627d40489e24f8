"""Channel estimation and equalization by the stages ``estimator`` and ``equalizer``.

One detector serves every waveform, as a turbo receiver or as one of the paper's two.
"""

import math
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import keras
import tensorflow as tf

from zak_sionna.channel.propagation import Propagation
from zak_sionna.dd.filters import half_widths_of, resize
from zak_sionna.dd.frame_model import FrameModel, Pair, in_frame
from zak_sionna.dd.grid import DDSupport
from zak_sionna.dd.pilots import Pilots, SinglePilot
from zak_sionna.frames.modem import Detector, ReceiverSetup
from zak_sionna.frames.stages import StageRunner, accepts, with_defaults, within
from zak_sionna.frames.turbo import Beliefs, Equalize, Equalized, at_frames
from zak_sionna.layers.ep_equalizer import EPEqualizer
from zak_sionna.layers.equalizers import JointEqualizer, OneTapEqualizer
from zak_sionna.layers.estimators import LMMSEEstimator, PilotEstimator, SBLEstimator, num_atoms
from zak_sionna.layers.thp import FoldingEqualizer
from zak_sionna.numerics.batching import broadcast_to, merge_batch, split_batch
from zak_sionna.numerics.loops import repeat
from zak_sionna.numerics.soft_symbols import extrinsic, point_logits

if TYPE_CHECKING:
    from zak_sionna.frames.config import FrameConfig

# The pulse's tails are cancelled, not inverted. But without a code, the first decisions on a dense
# constellation may be too poor for that, above all where the channel is nearly singular.
_TAIL_BINS, _UNCODED_TAIL_BINS, _UNCODED_GUARD_CARRIERS = 2, 9, 12
_UNCODED_STEPS = 3  # without a decoder, only soft demapping can refine the symbols
# A dense MCS gets more modes. Its decisions must not settle before the estimate has, so within each
# turbo iteration the estimator and the equalizer take several turns. Symbols that are not spread
# need more, since those in a fade become sure last.
_DENSE_LEFT_OUT, _DENSE_ROUNDS, _UNSPREAD_ROUNDS = 10**-6.5, 3, 6
MEASURED = 1e-20  # an err_var above zero makes the equalizers measure their error


class JointDetector(Detector):
    """The stages run in the frame ``model``, and without one on delay-Doppler frames."""

    def __init__(
        self, config: "FrameConfig", setup: ReceiverSetup, model: FrameModel | None
    ) -> None:
        self._pilots = cast(Pilots, config.pilots)  # the turbo receiver's layers take a lattice too
        self._antennas = config.modem.separated
        self._setup, self._model = setup, model
        if model and setup.is_dense:
            model.left_out = _DENSE_LEFT_OUT
        self._keywords: dict[str, Any] = self._antennas.keywords | {"precision": setup.precision}
        self.is_turbo = self.is_sized_for_doppler = setup.num_iter is not None
        is_own = not (setup.perfect_csi or setup.given.keys() & {"estimator", "equalizer"})
        self._is_coded = "decoder" in setup.coded_modulation.stages
        rounds = _DENSE_ROUNDS if model is None or model.spreads else _UNSPREAD_ROUNDS
        self._rounds = rounds if self.is_turbo and setup.is_dense and is_own else 1
        defaults = {"estimator": self._estimator, "equalizer": self._equalizer}
        self.stages = with_defaults(setup.given, defaults)
        estimator = self.stages["estimator"]
        is_read_off = bool(within(PilotEstimator, estimator)) and not setup.perfect_csi
        if is_read_off and model and not (model.is_zak or setup.is_precoded):
            raise ValueError(
                f"estimator holds a PilotEstimator, but the pilot of "
                f"{type(config.waveform).__name__} does not show the channel's taps: use "
                "LMMSEEstimator or SBLEstimator, and give num_iter."
            )
        if accepts(estimator, "learned") and not setup.perfect_csi:
            with in_frame(model):
                self.num_atoms = sum(map(num_atoms, within(SBLEstimator, estimator)[:1]))
        taps = [2 * half + 1 for half in setup.source.half_widths]
        self.h_shape = *self._antennas.axes, *taps
        cut_off = config.modem.cut_off(setup.source) / math.prod(taps)
        self._true_err_var = (
            MEASURED * (setup.distorts or bool(model and model.is_precoded)) + cut_off
        )
        # After the modulo operation, the symbols' power says nothing of their gain.
        is_exempt = setup.perfect_csi or setup.coded_modulation.is_modulo
        self.is_biased = setup.compresses and not is_exempt

    def _estimator(self) -> keras.Layer:
        if self.is_turbo:
            kind = SBLEstimator if self._setup.is_sparse else LMMSEEstimator
            return kind(self._pilots, self._setup.source, **self._keywords)
        return PilotEstimator(self._pilots, **self._keywords)

    def _equalizer(self) -> keras.Layer:
        pilots, setup, modulation = self._pilots, self._setup, self._setup.coded_modulation
        keywords = {"constellation": modulation.standard, **self._keywords}
        if modulation.is_modulo:
            return FoldingEqualizer(pilots, **keywords)
        if not self.is_turbo:
            is_one_tap = setup.is_precoded or isinstance(pilots, SinglePilot)
            if is_one_tap and not self._antennas.has_axes:
                return OneTapEqualizer(pilots, **keywords)
            reads_off = not (setup.perfect_csi or "estimator" in setup.given)
            window = getattr(pilots, "window", None) if reads_off else None
            return JointEqualizer(pilots, support=window, **keywords)
        steps = 1 if self._is_coded or self._rounds > 1 else _UNCODED_STEPS
        return EPEqualizer(pilots, steps, **self._solver(), **keywords)

    def _solver(self) -> dict[str, Any]:
        grid, setup = self._pilots.grid, self._setup
        is_dense = setup.is_dense and not self._is_coded
        tail = _UNCODED_TAIL_BINS if is_dense else _TAIL_BINS
        last = math.ceil(setup.source.profile.significant_delay * grid.bandwidth) + tail
        first = -last if setup.is_precoded else -tail
        return {
            "support": DDSupport(first, last, grid.num_doppler_bins // 2 + tail),
            "num_guard_carriers": _UNCODED_GUARD_CARRIERS * is_dense,
        }

    def perfect_csi(self, propagation: Propagation) -> tf.Tensor:
        return propagation.dd_filter

    response = perfect_csi

    def __call__(
        self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, h: tf.Tensor | None
    ) -> Equalize:
        is_data_aided = h is None and self.is_turbo
        is_data_aided &= accepts(run.stages["estimator"], "data_mean")
        fixed = h, self._true_err_var
        if h is None and not is_data_aided:
            fixed = self._estimate(run, y, no)

        def equalize(so_far: Beliefs, frames: tf.Tensor | None) -> Equalized:
            if not self.is_turbo:
                with in_frame(self._model):
                    x_hat, no_eff = run("equalizer", y, *fixed, no)
                return Equalized(x_hat, no_eff, self._shown(fixed[0]))
            own_y, own_no = at_frames(frames, y, broadcast_to(no, tf.shape(y)[:1]))
            if is_data_aided:
                mean, variance = self._soft_symbols(run, so_far)
                soft = {"data_mean": mean, "data_var": variance}
                soft |= {"learned": self._by_stream(so_far.learned)[0]} if self.num_atoms else {}
                h_hat, err_var, *learned = self._estimate(run, own_y, own_no, **soft)
            else:
                (h_hat, err_var), learned = at_frames(frames, *fixed), []
            symbols = self._equalize(run, own_y, (h_hat, err_var), own_no, so_far)
            learned = [merge_batch(x, x.shape.rank - 2) for x in learned]
            return Equalized(*symbols, self._shown(h_hat), *learned)

        def in_rounds(so_far: Beliefs, frames: tf.Tensor | None) -> Equalized:
            def one(index: tf.Tensor, *last: tf.Tensor) -> tuple[tf.Tensor, ...]:
                found = equalize(
                    so_far._replace(x_hat=last[0], no_eff=last[1], learned=last[3]), frames
                )
                rows = (merge_batch(x, x.shape.rank - 2) for x in found[:2])
                return index + 1, *rows, found.h_hat, found.learned if self.num_atoms else last[3]

            first = self._by_stream(so_far.x_hat[:, 0])[0]
            h_hat = tf.zeros([first.shape[0] or tf.shape(first)[0], *self.h_shape], first.dtype)
            x_hat, no_eff, *rest = repeat(self._rounds, one, *so_far[:2], h_hat, so_far.learned)
            return Equalized(*self._by_stream(x_hat, no_eff), *rest)

        return in_rounds if self._rounds > 1 else equalize

    def _by_stream(self, *rows: tf.Tensor) -> tuple[tf.Tensor, ...]:
        return tuple(split_batch(x, self._antennas.axes[1:]) for x in rows)

    def _soft_symbols(self, run: StageRunner, so_far: Beliefs) -> Pair:
        """They are extrinsic, since a fit to the equalizer's own decisions would confirm them."""
        x_hat, no_eff, llr = self._by_stream(*so_far[:3])
        points, model = run.settings["points"], self._model
        pooled = partial(tf.reduce_mean, axis=-1, keepdims=True) if model is None else model.pooling
        logits = point_logits(llr, points.shape[0])
        return extrinsic(x_hat, no_eff, points, logits, pooled)

    def _estimate(
        self, run: StageRunner, y: tf.Tensor, no: tf.Tensor, **soft: tf.Tensor
    ) -> tuple[tf.Tensor, ...]:
        with in_frame(self._model):
            return run("estimator", y, no, **soft)

    def _equalize(
        self, run: StageRunner, y: tf.Tensor, estimate: Pair, no: tf.Tensor, so_far: Beliefs
    ) -> Pair:
        prior, *previous = self._by_stream(so_far.extrinsic, *so_far[:2])
        with in_frame(self._model):
            return run("equalizer", y, *estimate, no, prior=prior, previous=tuple(previous))

    def _shown(self, h_hat: object) -> tf.Tensor | None:
        """A user's estimator may hand its own equalizer something else than a filter."""
        if not (isinstance(h_hat, tf.Tensor) and h_hat.shape.rank == 1 + len(self.h_shape)):
            return None
        if not (h_hat.dtype.is_complex and all((size or 0) % 2 for size in h_hat.shape[-2:])):
            return None
        wanted = map(max, half_widths_of(h_hat), self._setup.source.half_widths)
        h_hat = tf.cast(h_hat, self._setup.source.dtype)
        return resize(h_hat, (next(wanted), next(wanted))) if self.is_turbo else h_hat
