"""One small instance of every layer, with inputs for a batch of 5 = N frames, and hard channels."""

from typing import NamedTuple

import numpy as np
from sionna.phy.mapping import Constellation, Demapper

import zak_sionna as zs
from tests import reference
from tests.helpers import PAPER_GRID, gaussian, qpsk

GRID, SUPPORT, BATCH = zs.DDGrid(7, 5), zs.DDSupport(-1, 1, 1), 5
SINGLE, EMBEDDED = zs.SinglePilot(GRID), zs.EmbeddedPilot(GRID, 4)
GUARDED, SPREAD = zs.GuardedPilot(GRID, (2, 2)), zs.SpreadPilot(GRID)
PATTERN = zs.PilotPattern(GRID, gaussian(5, 7, 5), np.eye(7, 5) == 0, -3.0)
CHANNEL = zs.VehicularA(500.0, precision="single")
TIMES = (-4e-4, -2e-4)

FRAME = qpsk(0, BATCH, 7, 5) + 0.2 * gaussian(1, BATCH, 7, 5)
H = np.eye(1, 9, 4).reshape(3, 3) + 0.2 * gaussian(2, BATCH, 3, 3)
NO = np.linspace(0.01, 0.05, BATCH)
ERR_VAR = np.full(H.shape, 1e-3)
WAVE = gaussian(3, BATCH, zs.ZakModulator(GRID, 2).num_samples)
PATHS = zs.DDPaths(
    gaussian(4, BATCH, 2), np.tile([0, 2e-6], (BATCH, 1)), np.tile([0, 8e2], (BATCH, 1))
)
RATE = {"sampling_frequency": 420e3}
QPSK = {"constellation": Constellation("qam", 2)}  # a search for it takes long to compile
UP, DOWN = {"num_rx_ant": 3, "num_tx_ant": 2}, {"num_rx_ant": 2, "num_tx_ant": 3}
TWO, THREE = (qpsk(5, BATCH, 2, 7, 5), gaussian(6, BATCH, 3, 7, 5))
H_UP, H_DOWN = 0.3 * gaussian(7, BATCH, 3, 2, 3, 3), 0.3 * gaussian(8, BATCH, 2, 3, 3, 3)


class Case(NamedTuple):
    layer_type: type
    arguments: tuple
    inputs: tuple
    options: dict = {}  # noqa: RUF012
    random: bool = False
    rounds: bool = False

    def layer(self, **options):
        return self.layer_type(*self.arguments, **self.options, **options)


CASES = {
    "mapper": Case(zs.DDGridMapper, (SINGLE,), (qpsk(0, BATCH, 34),)),
    "modulator": Case(zs.ZakModulator, (GRID,), (FRAME,)),
    "shaping modulator": Case(zs.ZakModulator, (GRID, 2), (FRAME,)),
    "demodulator": Case(zs.ZakDemodulator, (GRID,), (FRAME.reshape(BATCH, 35),)),
    "matched demodulator": Case(zs.ZakDemodulator, (GRID, 2), (WAVE,)),
    "channel": Case(zs.DDChannel, (GRID,), (FRAME, H)),
    "time channel": Case(zs.DDChannel, (GRID, "time"), (FRAME.reshape(BATCH, 35), H)),
    "noisy channel": Case(zs.DDChannel, (GRID,), (FRAME, H, NO), random=True),
    "waveform channel": Case(zs.WaveformChannel, (GRID, 2), (WAVE, PATHS)),
    "precoder": Case(zs.DDPrecoder, (GRID, SUPPORT), (FRAME, H, NO)),
    "learned precoder": Case(zs.LearnedPrecoder, (GRID, SUPPORT), (FRAME, H, NO)),
    "rzf precoder": Case(zs.RZFPrecoder, (GRID,), (FRAME, H, NO)),
    "folding precoder": Case(zs.THPrecoder, (GRID,), (FRAME, H, NO), QPSK),
    "folding tap": Case(zs.FoldingEqualizer, (SINGLE,), (FRAME, H, ERR_VAR, NO), QPSK),
    "folding demapper": Case(zs.FoldingDemapper, (), (FRAME[:, 0], 90 * NO)),
    "gain estimator": Case(zs.PilotEstimator, (SINGLE,), (FRAME, NO)),
    "filter estimator": Case(zs.PilotEstimator, (EMBEDDED,), (FRAME, NO)),
    "one tap": Case(zs.OneTapEqualizer, (SINGLE,), (FRAME, H, ERR_VAR, NO)),
    "joint, ring": Case(zs.JointEqualizer, (SINGLE,), (FRAME, H, ERR_VAR, NO)),
    "joint, periods": Case(
        zs.JointEqualizer,
        (EMBEDDED,),
        (FRAME, H, ERR_VAR, NO),
        {"constellation": Constellation("qam", 4)},
    ),
    "spread mapper": Case(zs.DDGridMapper, (SPREAD,), (qpsk(0, BATCH, 35),)),
    "correlator": Case(zs.PilotEstimator, (PATTERN,), (FRAME, NO)),
    "lmmse estimator": Case(zs.LMMSEEstimator, (GUARDED, CHANNEL), (FRAME, NO)),
    "sbl estimator": Case(zs.SBLEstimator, (GUARDED, CHANNEL, 1), (FRAME, NO)),
    "joint, guard": Case(zs.JointEqualizer, (GUARDED,), (FRAME, H, ERR_VAR, NO), QPSK),
    "ep": Case(zs.EPEqualizer, (SPREAD, 2), (FRAME, H, ERR_VAR, NO), QPSK),
    "predictor": Case(
        zs.ChannelPredictor,
        (GRID, SUPPORT, TIMES),
        (np.stack([FRAME, 1j * FRAME], 1), NO),
        {"num_shifts": 2},
    ),
    "noisy csit": Case(zs.NoisyCSIT, (SUPPORT, -10.0), (H[:, None],), random=True),
    "uplink csit": Case(zs.UplinkCSIT, (GRID, SUPPORT), (H[:, None], NO), {"predict": False}, True),
    "two-stream mapper": Case(zs.DDGridMapper, (SPREAD,), (qpsk(0, BATCH, 2, 35),), UP),
    "channel of arrays": Case(zs.DDChannel, (GRID,), (TWO, H_UP, NO), UP, random=True),
    "two-user precoder": Case(zs.DDPrecoder, (GRID, SUPPORT), (TWO, H_DOWN, NO), DOWN),
    "two-user rzf": Case(zs.RZFPrecoder, (GRID,), (TWO, H_DOWN, NO), DOWN),
    "two-stream estimator": Case(zs.LMMSEEstimator, (GUARDED, CHANNEL), (THREE, NO), UP),
    "two-stream ep": Case(zs.EPEqualizer, (EMBEDDED, 1), (THREE, H_UP, 0.1 * NO, NO), UP | QPSK),
    "cut modulator": Case(zs.ZakModulator, (GRID, 2), (FRAME,), {"pulse_span": 6}),
    "rapp": Case(zs.RappAmplifier, (3.0,), (WAVE,)),
    "polynomial": Case(zs.PolynomialAmplifier, ([[1, 0.1j], [-0.05, 0.01]],), (WAVE,)),
    "frequency offset": Case(zs.FrequencyOffset, (700.0,), (WAVE,), RATE),
    "timing offset": Case(zs.TimingOffset, (3e-6,), (WAVE,), RATE),
    "phase noise": Case(zs.PhaseNoise, (28e9,), (WAVE,), RATE, random=True),
    "adc": Case(zs.ADC, (4,), (WAVE,), rounds=True),
    "zak-ofdm modulator": Case(zs.ZakOFDMModulator, (GRID, 3, 64), (FRAME,)),
    "zak-ofdm demodulator": Case(zs.ZakOFDMDemodulator, (GRID, 3), (WAVE[:, :38],)),
    "mc-otfs modulator": Case(zs.MCOTFSModulator, (GRID, 1), (FRAME,)),
    "mc-otfs demodulator": Case(zs.MCOTFSDemodulator, (GRID, 1, 8), (WAVE[:, :45],)),
    "afdm modulator": Case(zs.AFDMModulator, (5, 0.3, 0.01, 2), (FRAME[:, 0],)),
    "afdm demodulator": Case(zs.AFDMDemodulator, (5, 0.3, 0.01, 2), (WAVE[:, :7],)),
    "dft-s modulator": Case(zs.DFTsOFDMModulator, (7, 5, 2, 8), (FRAME,)),
    "dft-s demodulator": Case(zs.DFTsOFDMDemodulator, (7, 5), (WAVE[:, :35],)),
    "adapter": Case(zs.SionnaLayer, (Demapper, "app", "qam", 2), (FRAME[:, 0], NO[:, None])),
}


def hard_channels():
    """Typical draws, a deep fade, and spectral nulls in frequency, in time and in both."""
    drawn = zs.effective_channel(
        PAPER_GRID, zs.VehicularA(3e3)(2), (6, 6), precision="double"
    ).numpy()
    nulls = (
        {(0, 0): 1, (1, 0): -1},
        {(0, 0): 1, (0, 1): 1j},
        {(0, 0): 1, (1, 1): -0.5, (2, -1): -0.5},
    )
    return np.stack([*drawn, 0.02 * drawn[0], *(reference.array_of(n, (13, 13)) for n in nulls)])
