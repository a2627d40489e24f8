"""Finding a transmission anywhere in a capture: its frequency, its inversion and its clock."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from zak_sionna.recordings.bursts import Bursts
from zak_sionna.recordings.capture import Capture
from zak_sionna.recordings.front_end import Tuning, tuned, without_dc
from zak_sionna.recordings.receiver import BurstReceiver, Decoded

_HOPS_IN_A_CHIRP = 4
# Over the mean of the band around it. Noise gives both chirps as much once in 10⁸ samples.
_THRESHOLD = 11.0
_MOST_FAILURES, _BURSTS_TO_EACH_SIDE = 6, 6
_WORST_CLOCK = 0.025
_CLOCK_GRIDS = (2e-3, 12), (4e-4, 3), (8e-5, 3)  # the step, and the steps to each side


class Sighting(NamedTuple):
    sample: int
    tuning: Tuning


def find_tuning(
    capture: Capture, receiver: BurstReceiver, progress: Callable[[int], None]
) -> Tuning | None:
    """That of the first frame that meets its CRC, or else of the clearest preamble, if any."""
    failures: list[tuple[float, Tuning]] = []
    for sighting in _sightings(capture, receiver.bursts, progress):
        tuning, decoded = _with_clock(capture, receiver, sighting)
        if _num_passed(decoded):
            return tuning
        if decoded:
            failures.append((max(burst.snr_db for burst in decoded), tuning))
        if len(failures) == _MOST_FAILURES:
            break
    return max(failures)[1] if failures else None


def _sightings(
    capture: Capture, bursts: Bursts, progress: Callable[[int], None]
) -> Iterator[Sighting]:
    """The clearest preamble of each block that has one."""
    preamble, rate, done = bursts.synchronizer.preamble, capture.sample_rate, 0
    size = round(len(preamble) / 2 * rate / bursts.rate)
    chirp = signal.resample(preamble[: len(preamble) // 2], size).astype(np.complex64)
    band = bursts.link.grid.bandwidth / rate
    for block in capture.blocks():
        progress(done)
        if len(block) > 2 * size and (found := _preamble(without_dc(block, 1 / band), chirp, band)):
            sample, centre, is_inverted = found
            # Left in the middle, the synchronizer can follow a satellite's shift through zero.
            centre *= rate * (abs(centre * rate) > 0.8 * bursts.synchronizer.max_offset)
            yield Sighting(done + sample, Tuning(centre, is_inverted))
        done += len(block)


def _preamble(x: np.ndarray, chirp: np.ndarray, band: float) -> tuple[int, float, bool] | None:
    """Its sample, its frequency in cycles a sample, and whether it is inverted.

    Dechirped, a chirp at any frequency is a tone. A window that is early moves the tones of the up
    and the down chirp apart, about their true frequency. Inversion swaps the two chirps.
    """
    spectrum = fft.fft(x, fft.next_fast_len(len(x)))
    width = max(int(len(spectrum) * band / 8), 1)
    density = ndimage.uniform_filter1d(np.abs(spectrum) ** 2, width, output=float, mode="wrap")
    density += 1e-7 * density.mean() + 1e-30
    whitened = fft.ifft(spectrum / np.sqrt(density).astype("f"))[: len(x)]  # against neighbours
    hop, size = round(len(chirp) / _HOPS_IN_A_CHIRP), fft.next_fast_len(3 * len(chirp) // 2)
    windows = np.lib.stride_tricks.sliding_window_view(whitened, len(chirp))[::hop]

    def tones(template: np.ndarray) -> np.ndarray:
        energy = np.abs(fft.fft(windows * template.conj(), size)) ** 2
        around = ndimage.uniform_filter1d(energy, max(round(band * size), 1), mode="wrap")
        return energy / (np.abs(around) + 1e-6 * len(chirp) / len(x))  # [windows, frequencies]

    up, down = tones(chirp), tones(chirp.conj())
    reach, found = int(1.5 * band * size / _HOPS_IN_A_CHIRP), []
    for sign, first, second in (1, up, down), (-1, down, up):
        for row, column in np.argwhere(first[:-_HOPS_IN_A_CHIRP] > _THRESHOLD):
            near = np.arange(column - reach, column + reach + 1)
            others = second[row + _HOPS_IN_A_CHIRP].take(near, mode="wrap")
            if (score := min(first[row, column], others.max())) > _THRESHOLD:
                centre = ((column + near[others.argmax()]) / 2 / size + 0.5) % 1 - 0.5
                level = density[int(centre * len(density))]
                found.append((score, level, int(row * hop), float(sign * centre), sign < 0))
    # A radio's faint images of the signal are as clear as the signal itself.
    least = 0.6 * max((x[0] for x in found), default=0)
    return max(found, key=lambda x: (x[0] > least, x[0] * x[1]))[2:] if found else None


def _with_clock(
    capture: Capture, receiver: BurstReceiver, sighting: Sighting
) -> tuple[Tuning, list[Decoded]]:
    """The clock with which most frames around this preamble meet their CRC, and those bursts."""
    bursts = receiver.bursts
    burst = round(bursts.span * capture.sample_rate / bursts.rate * (1 + _WORST_CLOCK))
    first = sighting.sample - _BURSTS_TO_EACH_SIDE * burst
    trials: dict[float, list[Decoded]] = {}

    def best_of(clocks: list[float]) -> float:
        for clock in set(clocks) - trials.keys():
            blocks = capture.blocks(first, 2 * _BURSTS_TO_EACH_SIDE * burst)
            tuning = sighting.tuning._replace(clock=clock)
            trials[clock] = [*receiver(tuned(blocks, capture.sample_rate, tuning, bursts))]
        return max(clocks, key=lambda clock: _num_passed(trials[clock]))

    nominal = trials[best_of([1.0])]
    clock = best_of([*_clocks_by_spacing(nominal, bursts), 1.0])
    if len(nominal) == 1 and not nominal[0].is_valid.all():
        # A lone burst has no spacing. But the better the clock, the more of its frames pass.
        is_near = nominal[0].is_valid.mean() > 0.5
        for step, count in _CLOCK_GRIDS[1:] if is_near else _CLOCK_GRIDS:
            clock = best_of([clock + n * step for n in sorted(range(-count, count + 1), key=abs)])
        if _num_passed(trials[clock]) < _num_passed(nominal) + 2:  # as chance may give
            clock = 1.0
    return sighting.tuning._replace(clock=clock), trials[clock]


def _clocks_by_spacing(decoded: list[Decoded], bursts: Bursts) -> list[float]:
    """Preambles lie a burst apart, or with the last frame's tails where a recording repeats."""
    gaps = np.diff([burst.time for burst in decoded]) * bursts.rate
    samples_per_bin, clocks = bursts.rate / bursts.link.grid.bandwidth, []
    for spacing in bursts.size, bursts.span:
        if len(own := gaps[np.abs(gaps / spacing - 1) < _WORST_CLOCK]):
            own = own[own < own.min() + 4 * samples_per_bin]
            # Fading alone moves a preamble by some tenths of a delay bin.
            is_real = abs(np.sum(own - spacing)) > 0.5 * samples_per_bin
            clocks.append(float(spacing / own.mean()) if is_real else 1.0)
    return sorted(clocks, key=lambda clock: abs(clock - 1))


def _num_passed(decoded: list[Decoded]) -> int:
    return sum(int(burst.is_valid.sum()) for burst in decoded)
