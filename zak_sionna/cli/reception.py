"""What ``receive`` shows while it decodes a capture, and what it says if nothing decodes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from scipy import fft, signal

from zak_sionna.cli.console import say
from zak_sionna.dd.heat_maps import plot_filter
from zak_sionna.recordings.bursts import Bursts
from zak_sionna.recordings.capture import Capture, Survey
from zak_sionna.recordings.front_end import Tuning, check_sample_rate, tuned
from zak_sionna.recordings.packets import Assembly, Delivery
from zak_sionna.recordings.receiver import BurstReceiver, Decoded
from zak_sionna.recordings.scan import find_tuning
from zak_sionna.recordings.settings import link_in
from zak_sionna.sweeps.plots import new_figure, save_figure

_FRAMES_WORTH_COMPILING = 8192
_NOTABLE_CLIPPING = 1e-3
_PLOTTED_BINS = 1024


def decode(
    capture: Capture,
    survey: Survey,
    fields: dict[str, Any],
    plot: Path | None,
    progress: Callable[[str, int, int], None],
    results: TextIO,
) -> Delivery:
    """Print a row for each burst to ``results``. ``fields`` are the transmitter's metadata."""
    bursts, rate, total = Bursts(link_in(fields)), capture.sample_rate, survey.num_samples
    check_sample_rate(rate, bursts)
    num_frames = total / rate * bursts.rate / bursts.size * bursts.num_frames
    receiver = BurstReceiver(bursts, compiles=num_frames > _FRAMES_WORTH_COMPILING)
    seen = find_tuning(capture, receiver, lambda done: progress("searching", done, total))
    tuning = seen or Tuning()
    _report(tuning, rate, fields.get("core:sample_rate"))

    def blocks() -> Iterator[np.ndarray]:
        done = 0
        for block in capture.blocks():
            progress("receiving", done, total)
            done += len(block)
            yield block

    assembly, clearest = Assembly(bursts.framing.payload), (-np.inf, 0.0)
    print("  time (s)  SNR (dB)  offset (Hz)  CRC passed", file=results)
    for burst in receiver(tuned(blocks(), rate, tuning, bursts)):
        time, offset = burst.time / tuning.clock, tuning.centre + burst.offset * tuning.clock
        passed = f"{burst.is_valid.sum()} of {len(burst.is_valid)}"
        print(f"{time:10.6f}{burst.snr_db:10.1f}{offset:13.0f}  {passed}", file=results)
        if plot is not None and burst.is_valid.any() and not assembly.files:
            _draw_channel(burst, bursts, plot)
        for packet in burst.packets[burst.is_valid]:
            assembly.add(packet)
        clearest = max(clearest, (burst.snr_db, offset))
    if not (delivery := assembly.delivery()).problem:
        return delivery
    findings = [delivery.problem]
    if not assembly.files:
        findings.append(_about_preamble(*clearest) if seen else _about_silence(rate))
    findings.append(_about_clipping(survey.clipped))
    if plot is not None and not assembly.files:
        _draw_spectrum(capture, plot)
        findings.append(f"The capture's spectrum is in {plot}.")
    return replace(delivery, problem=" ".join(findings))


def _report(tuning: Tuning, capture_rate: float, sent_rate: object) -> None:
    if tuning.is_inverted:
        say("The capture's spectrum is inverted, as when I and Q are swapped. That is undone.")
    if tuning.clock != 1:
        error = tuning.clock - 1
        sent = (
            f"the transmitter ran at {sent_rate * tuning.clock:.6g} Hz in place of {sent_rate:.6g}"
            if isinstance(sent_rate, int | float)
            else "the transmitter ran at another rate"
        )
        say(
            f"The signal is {1e6 * abs(error):.0f} ppm {'fast' if error > 0 else 'slow'}, and that "
            f"clock error is removed. Either {sent}, or the receiver at "
            f"{capture_rate / tuning.clock:.6g} Hz in place of {capture_rate:.6g}."
        )


def _about_silence(rate: float) -> str:
    return (
        f"No preamble was seen within ±{rate / 2:g} Hz of the tuning: check the frequency, the "
        "gains, the sampling rates, --datatype and --settings."
    )


def _about_preamble(snr_db: float, offset: float) -> str:
    return (
        f"A preamble was seen at an offset of {offset:.0f} Hz and an SNR of {snr_db:.1f} dB, but "
        "no frame met its CRC: check that --settings is of this transmission, and that the SNR "
        "suits its modulation and code rate."
    )


def _about_clipping(share: float) -> str:
    if share < _NOTABLE_CLIPPING:
        return "The capture is not clipped."
    return (
        f"The capture is clipped in {share:.1%} of its I and Q values: lower the receiver's gain."
    )


def _draw_channel(burst: Decoded, bursts: Bursts, path: Path) -> None:
    figure, (axes,) = new_figure()
    best = burst.is_valid.argmax()
    h = bursts.channel_of(burst.frames[best], burst.bits[best])
    plot_filter(h, grid=bursts.link.grid, title="The measured channel", ax=axes)
    save_figure(figure, path)


def _draw_spectrum(capture: Capture, path: Path) -> None:
    """The mean shows what is always there, and the maximum a short burst."""
    total, peak, count = np.zeros(_PLOTTED_BINS), np.zeros(_PLOTTED_BINS), 0
    for block in capture.blocks():
        padded = np.pad(block, (0, max(_PLOTTED_BINS - len(block), 0))).astype(complex)
        spectra = signal.spectrogram(
            padded, window="hann", nperseg=_PLOTTED_BINS, detrend=False, return_onesided=False
        )[2]
        total, peak = total + spectra.sum(1), np.maximum(peak, spectra.max(1))
        count += spectra.shape[1]
    figure, (axes,) = new_figure()
    megahertz = fft.fftshift(fft.fftfreq(_PLOTTED_BINS, 1e6 / capture.sample_rate))
    for label, density in ("maximum over time", peak), ("mean", total / count):
        level = np.maximum(fft.fftshift(density) / (peak.max() or 1), 1e-12)
        axes.plot(megahertz, 10 * np.log10(level), label=label)
    axes.set(title="The capture's spectrum", xlabel="Frequency from the tuning (MHz)")
    axes.set(ylabel="Power spectral density (dB)")
    axes.grid(True, alpha=0.3)
    axes.legend()
    save_figure(figure, path)
