"""The receiver of a frame, from samples to bits."""

from collections.abc import Sequence
from typing import NamedTuple

import keras
import tensorflow as tf
from numpy.typing import ArrayLike

from zak_sionna.arguments import checks
from zak_sionna.arguments.casting import as_array
from zak_sionna.channel.propagation import Propagation
from zak_sionna.dd.pilots import Pilots, SinglePilot
from zak_sionna.frames.base import FrameLayer, as_noise, as_samples, batch_size_of
from zak_sionna.frames.coded_modulation import CodedModulation
from zak_sionna.frames.codes.frame_code import Code, information_bits
from zak_sionna.frames.codes.harq import SoftCombining, as_versions
from zak_sionna.frames.config import FrameConfig
from zak_sionna.frames.fine_synchronization import FineSynchronization
from zak_sionna.frames.hardware import as_impairments
from zak_sionna.frames.modem import ReceiverSetup
from zak_sionna.frames.stages import Settings, StageRunner, Stages, given_stages, within
from zak_sionna.frames.turbo import Beliefs, Equalize, Equalized, num_slots, turbo_loop
from zak_sionna.layers.ep_equalizer import MAX_ITERATIONS
from zak_sionna.layers.estimators import LMMSEEstimator
from zak_sionna.layers.internals import call_scope, clear_losses, foreign_layers, is_training
from zak_sionna.layers.serialization import serializable
from zak_sionna.layers.thp import FoldingDemapper, FoldingEqualizer
from zak_sionna.numerics.batching import align_leading, merge_batch, repeat_frames, split_batch
from zak_sionna.numerics.soft_symbols import without_bias
from zak_sionna.numerics.tensors import power

_DETECTING = ("estimator", "equalizer", "demapper")
_SURE_ZERO = -100.0
ESTIMATORS = ("lmmse", "sbl")


class Detected(NamedTuple):
    """With a row for each stream, and in ``h_hat`` for each receiver. Only the LLRs are certain."""

    llr: tf.Tensor
    x_hat: tf.Tensor | None = None
    no_eff: tf.Tensor | None = None
    h_hat: tf.Tensor | None = None


@serializable
class FrameReceiver(FrameLayer):
    """Receiver: synchronization, demodulation, channel estimation, equalization and decoding.

    It is the counterpart of Sionna's ``PUSCHReceiver``. Its default stages follow from the pilots.
    A :class:`SinglePilot` is for a precoded frame, and gets the paper's one-tap receiver. An
    :class:`EmbeddedPilot` is read off, and all carriers are equalized jointly. Any other pattern,
    or any ``num_iter``, gets the turbo receiver of :class:`IterativeLink`. See :doc:`/frames`.

    Args:
        config: The frame's description.
        channel: The channel model, of which only the statistics are used, never a draw. The paper's
            two receivers need none.
        num_iter: The maximum number of turbo iterations. By default 4, or none as said above.
        output: What a call returns, as a name or a tuple of names: ``"bits"``; ``"llr"`` of the
            coded bits; ``"x_hat"``, ``"no_eff"`` and ``"h_hat"`` as in :class:`Transmission`; and
            ``"soft_buffer"``, for the next transmission of these bits.
        perfect_csi: Take the true channel ``h`` in place of an estimate.
        precoded: Whether the frame was precoded, so that the turbo receiver must estimate what the
            precoder has left of the channel. By default that is presumed of a :class:`SinglePilot`
            and of any downlink but plain OFDM's, which Sionna precodes on each subcarrier.
        modulo: Whether the frame was sent by a :class:`THPrecoder`. By default that is presumed of
            a :class:`FoldingEqualizer` or a :class:`FoldingDemapper`.
        impairments: Those of both ends. They are not applied here, but the estimator allows for
            the size of their offsets, and the equalizer for an amplifier's compression.
        precision: ``"single"`` or ``"double"``, by default Sionna's ``config.precision``.
        **stages: Layers by the names in ``STAGES``, such as ``estimator``, ``equalizer`` and
            ``decoder``: see :ref:`stages`. Give it any ``encoder``, ``constellation`` or ``mapper``
            of the transmitter too. ``estimator="sbl"`` stands for :class:`SBLEstimator`.

    Inputs:
        r: The samples, complex ``[batch, num_samples]``, or with the receive antennas or the users
            between. With a preamble, any number of samples that hold the frame.
        no: The noise variance per carrier; a number or one value a frame.
        h: For ``perfect_csi``, the channel as for :class:`FrameTransmitter`. For a precoded frame,
            it is the gain after precoding, :attr:`Transmission.h`.
        soft_buffer: Optional. For HARQ, that output of the transmission before.
        redundancy_version: Optional. The transmitter's. Without it, a soft buffer is for Chase
            combining.
        pdr_db: Optional. A number or scalar tensor that replaces that of the pilots.
        max_doppler: Optional. Likewise for the channel's maximum Doppler shift.

    Outputs:
        bits_hat: ``[batch, num_information_bits]``, or with the users or streams between; or what
            ``output`` names.

    Example:
        >>> config = zs.FrameConfig(zs.EmbeddedPilot(zs.DDGrid(18, 18)))
        >>> bits = np.ones((2, config.num_information_bits))
        >>> np.array_equal(zs.FrameReceiver(config)(zs.FrameTransmitter(config)(bits), 0.01), bits)
        True
    """

    STAGES = (
        *("encoder", "constellation", "mapper", "demodulator"),
        *(*_DETECTING, "receiver", "decoder"),
    )

    def __init__(
        self,
        config: FrameConfig,
        channel: object = None,
        *,
        num_iter: int | None = None,
        output: str | Sequence[str] = "bits",
        perfect_csi: bool = False,
        precoded: bool | None = None,
        modulo: bool | None = None,
        impairments: Sequence[keras.Layer] = (),
        precision: str | None = None,
        **stages: keras.Layer | str,
    ) -> None:
        named = stages.pop("estimator") if isinstance(stages.get("estimator"), str) else None
        is_sparse = checks.choice("estimator", named or "lmmse", ESTIMATORS) == "sbl"
        impairments = as_impairments("impairments", impairments)
        super().__init__(config, channel, impairments, precision, stages)
        given, self.impairments = self._given(stages), impairments
        for name in tf.nest.flatten(output):
            checks.choice("output", name, ("bits", *Detected._fields, "soft_buffer"))
        self.output_names = tuple(tf.nest.flatten(output))
        self._is_single, self.perfect_csi = isinstance(output, str), perfect_csi
        self._check_options(given, num_iter)
        if precoded is None:
            precoded = isinstance(config.pilots, SinglePilot) or config.modem.needs_precoder
        self.precoded = checks.flag("precoded", precoded)
        is_one_tap = precoded and isinstance(config.pilots, Pilots)
        if num_iter is None and not is_one_tap and (usual := config.modem.usual_iterations):
            num_iter = 1 if "receiver" in given else usual
        if named and (num_iter is None or perfect_csi or "receiver" in given):
            raise ValueError(
                f"estimator={named!r} is for the turbo receiver: give num_iter, and neither "
                "perfect_csi nor a receiver stage."
            )
        has_prior = "receiver" not in given and (num_iter or not config.modem.is_on_pulse)
        if has_prior or config.preamble:
            self._require_channel("This receiver estimates from the channel's statistics")
        self.num_iter = 1 if num_iter is None else num_iter
        if modulo is None:
            modulo = any(within(x, *given.values()) for x in (FoldingEqualizer, FoldingDemapper))
        mcs = config.num_data_symbols, config.num_bits_per_symbol, config.coderate
        self.modulo, hardware = checks.flag("modulo", modulo), self.hardware
        self.coded_modulation = coded = CodedModulation(
            *mcs, given, self.precision, modulo, transport=config.transport
        )
        if modulo and num_iter not in (None, 1):
            raise ValueError(
                f"num_iter={num_iter} is not supported behind THPrecoder, whose lattice offsets "
                "the turbo receiver does not know: leave it out, or use RZFPrecoder."
            )
        self.stops_early = config.coderate is not None and self.num_iter > 1
        if self.stops_early and not coded.code.is_soft:
            raise TypeError(
                f"decoder={coded.stages['decoder']!r} gives no soft bits and parity checks to "
                "iterate with: use SionnaLayer(LDPC5GDecoder, ...), or num_iter=1."
            )
        setup = self.channel_source, coded, num_iter, perfect_csi, given, self.precision
        self.detector = config.modem.detector(
            ReceiverSetup(*setup, hardware.distorts, hardware.compresses, precoded, is_sparse)
        )
        own = {"demodulator": config.modem.demodulator(self.precision)} | self.detector.stages
        own |= given_stages(given, ["demodulator", "receiver"])
        # A prior that presumes another Doppler shift than the channel's is wrong on purpose.
        shifts = {x.channel.max_doppler for x in within(LMMSEEstimator, own.get("estimator"))}
        self.tells_doppler = shifts <= {self.channel_source.model.max_doppler}
        if (preamble := config.preamble_layout) is not None:
            source = self.channel_source
            self.synchronizer = layer = preamble.synchronizer(source, hardware.frequency_offset)
            self.refine = None
            if not (config.preamble and config.preamble.precoded):  # which is aimed at the peak
                self.refine = FineSynchronization(layer, source, config.modem, preamble.lead)
        self._keep(given, coded.stages | own)

    def _check_options(self, given: Stages, num_iter: int | None) -> None:
        if num_iter is not None:
            checks.integer("num_iter", num_iter, 1, MAX_ITERATIONS)
        if checks.flag("perfect_csi", self.perfect_csi) and self.config.preamble:
            raise ValueError(
                "Synchronization is not supported with perfect_csi=True, since perfect CSI knows "
                "the timing already: leave one out."
            )
        unused = [name for name in _DETECTING if name in given]
        unused += ["num_iter"] * (num_iter not in (None, 1)) + ["perfect_csi"] * self.perfect_csi
        unused += [name for name in self.output_names if name in Detected._fields[1:]]
        if "receiver" in given and unused:
            raise ValueError(
                f"receiver does all from the received frame to the LLRs, so {' and '.join(unused)} "
                "would have no effect: leave out the one or the other."
            )

    def call(
        self,
        r: ArrayLike,
        no: ArrayLike,
        h: object = None,
        soft_buffer: ArrayLike | None = None,
        redundancy_version: ArrayLike | None = None,
        pdr_db: ArrayLike | None = None,
        max_doppler: ArrayLike | None = None,
        training: bool | None = None,
    ) -> tf.Tensor | tuple[tf.Tensor, ...]:
        config, antennas, preamble = self.config, self.config.antennas, self.config.preamble_layout
        sizes = antennas.axes[:1], config.num_samples, self.cdtype
        samples = as_samples("r", r, *sizes, len(preamble.samples) if preamble else 0)
        noise = as_noise(no, batch_size := batch_size_of(samples), self.cdtype)
        settings = self._settings_at(pdr_db, max_doppler)
        settings["points"] = self.coded_modulation.points()
        harq = None
        if soft_buffer is not None or redundancy_version is not None:
            harq = self._soft_combining(soft_buffer, redundancy_version, batch_size)
        with call_scope(self, training):
            y, noise = self.demodulate(self.synchronize(samples, noise), noise, settings)
            detected = self.detect(y, noise, self._true_csi(h, batch_size), settings, harq)
            outputs = tuple(self._output(name, detected, harq) for name in self.output_names)
        return outputs[0] if self._is_single else outputs

    def _true_csi(self, h: object, batch_size: int | tf.Tensor) -> tf.Tensor | None:
        if (h is not None) != self.perfect_csi:
            raise ValueError("perfect_csi=True and the true channel h go together: give both.")
        antennas = self.config.antennas
        if tf.is_tensor(h) and (antennas.is_downlink or not self.config.modem.is_on_pulse):
            return merge_batch(
                tf.cast(h, self.cdtype), len(antennas.stream_axis) * antennas.is_downlink
            )
        if h is None:
            return None
        true = self._as_channel(h, batch_size)
        return self.detector.perfect_csi(true) if isinstance(true, Propagation) else true

    def _soft_combining(
        self, soft_buffer: ArrayLike | None, version: ArrayLike | None, batch_size: int | tf.Tensor
    ) -> SoftCombining:
        code, antennas = self.coded_modulation.code_for(version), self.config.antennas
        rows = tf.zeros([batch_size * antennas.num_streams, code.size], self.rdtype)
        if soft_buffer is not None:
            shape, origin = [*antennas.stream_axis, code.size], "the output of the call before"
            earlier = as_array("soft_buffer", soft_buffer, shape, origin, self.rdtype)
            rows += tf.reshape(earlier, [-1, code.size])
        versions = as_versions(version, rows, antennas.num_streams)
        return SoftCombining(code, rows, versions)

    def _output(self, name: str, detected: Detected, harq: SoftCombining | None) -> tf.Tensor:
        antennas, code = self.config.antennas, self.coded_modulation.code
        if name == "bits":
            rows = information_bits(harq or code, detected.llr)
        elif name == "soft_buffer":
            clipped = tf.clip_by_value(detected.llr, -code.llr_max, code.llr_max)
            rows = harq.combined(detected.llr) if harq else clipped
        elif (rows := getattr(detected, name)) is None:
            raise ValueError("output='h_hat' needs an estimator that gives the channel's taps.")
        is_joint = name == "h_hat" and not antennas.is_downlink
        return rows if is_joint else split_batch(rows, antennas.stream_axis)

    def synchronize(self, r: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """A call's first step: the frames behind any preamble. One that is missed is silent."""
        if (preamble := self.config.preamble_layout) is None:
            return r
        start, offset, found = self.synchronizer(r)
        if self.refine is not None:
            start, offset = self.refine(r, no, start, offset)
        size = len(self.config.modem.times)
        frames = self.synchronizer.align(r, start + preamble.lead, offset, size)
        return frames * align_leading("found", tf.cast(found, frames.dtype), frames.shape.rank)

    def demodulate(
        self, r: tf.Tensor, no: tf.Tensor, settings: Settings
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Its second step: the frames ``y`` and their noise, with a row for each receiver."""
        modem, antennas = self.config.modem, self.config.antennas
        if self.config.is_oversampled:
            r = modem.match(r, self.channel_source.timing_tolerance)
        y = modem.demodulate(self.runner(settings), r)
        return y, repeat_frames(no, antennas.axes[: antennas.is_downlink], y)

    def detect(
        self,
        y: tf.Tensor,
        no: tf.Tensor,
        h: tf.Tensor | None,
        settings: Settings,
        code: Code | None = None,
    ) -> Detected:
        """Its third step: up to the LLRs. The turbo iterations may decode another ``code``."""
        if self.receiver is not None:
            return Detected(self._by_receiver_stage(self.runner(settings), y, no))
        found = self.equalize(y, no, h, settings, code)
        return Detected(self.demap(found, settings), *found[:3])

    def equalize(
        self,
        y: tf.Tensor,
        no: tf.Tensor,
        h: tf.Tensor | None,
        settings: Settings,
        code: Code | None = None,
    ) -> Equalized:
        """That step without the last demapping."""
        code, config = code or self.coded_modulation.code, self.config
        streams, size = config.antennas.at_receiver.num_streams, config.num_data_symbols
        shape = [batch_size_of(y) * streams, size * config.num_bits_per_symbol]
        prior = tf.zeros(shape, self.rdtype) if code.prior is None else code.prior
        equalize = self.iteration(y, no, h, settings)
        start = Beliefs.before(prior, size, self.detector.num_atoms)
        if self.num_iter == 1:
            return equalize(start, None)
        return self._iterated(y, equalize, start, code, settings)

    def iteration(
        self, y: tf.Tensor, no: tf.Tensor, h: tf.Tensor | None, settings: Settings
    ) -> Equalize:
        """One turbo iteration's estimation and equalization, as a function of the beliefs."""
        equalize = self.detector(self.runner(settings), y, no, h)
        interleaved = self.config.modem.interleaved

        def checked(so_far: Beliefs, frames: tf.Tensor | None) -> Equalized:
            found = equalize(Beliefs._make([*map(interleaved, so_far[:3]), *so_far[3:]]), frames)
            symbols = self.coded_modulation.checked(*found[:2])
            if self.detector.is_biased:
                symbols = without_bias(*symbols, settings["points"])
            x_hat, no_eff = (interleaved(merge_batch(x, x.shape.rank - 2), True) for x in symbols)
            return found._replace(x_hat=x_hat, no_eff=no_eff)

        return checked

    def demap(self, equalized: Equalized, settings: Settings) -> tf.Tensor:
        """The LLRs of the equalized symbols."""
        return self.runner(settings)("demapper", *equalized[:2])

    def _iterated(
        self, y: tf.Tensor, equalize: Equalize, start: Beliefs, code: Code, settings: Settings
    ) -> Equalized:
        stages = [x for name in _DETECTING if (x := getattr(self, name)) is not None]
        streams, h_shape = self.config.antennas.at_receiver.num_streams, self.detector.h_shape
        lacking: list[bool] = []

        def with_estimate(so_far: Beliefs, frames: tf.Tensor | None) -> Equalized:
            found = equalize(so_far, frames)
            lacking.append(found.h_hat is None or found.h_hat.shape[1:] != h_shape)
            zeros = tf.zeros([batch_size_of(found.x_hat) // streams, *h_shape], self.cdtype)
            return found._replace(h_hat=zeros) if lacking[-1] else found

        def feedback(found: Equalized, goes_on: tf.Tensor, rows: tf.Tensor | None) -> tuple:
            # After the last iteration the decoder gets a codeword, which takes it one step.
            llr = tf.cast(self.demap(found, settings), self.rdtype)
            zeros = tf.cast(_SURE_ZERO * (1 - 2 * self.coded_modulation.code.scrambling), llr.dtype)
            return code.feedback(tf.stop_gradient(tf.where(goes_on[:, None], llr, zeros)), rows)

        # A user's stage may hold something of its own for each frame of the batch.
        is_foreign, slots = any(map(foreign_layers, stages)), None
        if self.stops_early and not (is_foreign or is_training() or tf.executing_eagerly()):
            width = num_slots(streams * self.config.num_data_symbols)
            energies = tf.reduce_sum(power(y), list(range(1, y.shape.rank)))
            slots = min(y.shape[0] or width, width), energies
        is_unrolled = is_training() and is_foreign
        found = turbo_loop(
            with_estimate,
            feedback if self.stops_early else None,
            start,
            self.num_iter,
            streams,
            tf.zeros([batch_size_of(y), *h_shape], self.cdtype),
            slots,
            is_unrolled,
        )
        for stage in () if is_unrolled else stages:
            clear_losses(stage)
        return found._replace(h_hat=None) if any(lacking) else found

    def _by_receiver_stage(self, run: StageRunner, y: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        llr = run("receiver", y, tf.broadcast_to(no, tf.shape(y)[:1]))
        streams, size = (
            self.config.antennas.at_receiver.stream_axis,
            self.coded_modulation.code.size,
        )
        axes = "a stream's coded bits" if streams else "the frame's coded bits"
        llr = as_array("The receiver's output", llr, [*streams, size], axes, self.rdtype)
        llr = tf.reshape(llr, [batch_size_of(y) * max(streams, default=1), size])
        return self.config.modem.interleaved(llr, inverse=True)

    def runner(self, settings: Settings) -> StageRunner:
        """What calls its stages. They are told the Doppler shift with the hardware's tolerance."""
        presumed = self.channel_source.presumed_doppler(settings["max_doppler"])
        others = {name: value for name, value in settings.items() if name != "max_doppler"}
        return self.run.at(others | {"max_doppler": presumed} if self.tells_doppler else others)
