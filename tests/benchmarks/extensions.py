"""Beyond the paper: python -m tests.benchmarks.extensions ceiling|rzf|prediction|pulses"""

import sys

import numpy as np
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import PAPER_GRID, ROOT, compiled, db, error_db, gaussian, qpsk
from zak_sionna.dd.filters import adjoint
from zak_sionna.numerics.tensors import power
from zak_sionna.sweeps.plots import add_legend, draw_curves, new_figure, save_figure, styles_of
from zak_sionna.sweeps.statistics import ErrorCount, mean_interval

IMAGES, NO = ROOT / "docs" / "images", 10**-1.5
SHIFTS = (100.0, 300.0, 1e3, 2e3, 5e3)


def rzf_link(**options):
    return zs.PrecodedLink(precoder=zs.RZFPrecoder(PAPER_GRID), **options)


def percentiles(values):
    return "{:.2f} dB (median), {:.2f} dB (99 %)".format(*np.quantile(values, [0.5, 0.99]))


def ceiling():
    link = zs.PrecodedLink(coderate=None, perfect_csi=True)
    send = compiled(lambda: link.send(256, 1e-5))
    for link.max_doppler in 0.0, 300.0, 1e3, 2e3, 3e3, 5e3:
        sent = send()
        sirs_db = -db(np.mean(np.abs(sent.x_hat - sent.symbols) ** 2, -1))
        print(f"{link.max_doppler:g} Hz:", np.quantile(sirs_db, [0.5, 0.1]).round(1), flush=True)


def rzf():
    links = {"precoded": zs.PrecodedLink(coderate=None), "precoded-rzf": rzf_link(coderate=None)}
    rows = zs.sweep(
        links, total_snr_db=20, max_doppler=[0, 1e3, 2e3, 3e3, 5e3, 10e3], frames=4096, seed=1
    ).rows
    for row in rows:
        print(
            "{link}, {max_doppler:g} Hz: SER {ser:.2e} ({ser_low:.2e} to {ser_high:.2e})".format(
                **row
            )
        )
    figure, (axes,) = new_figure()
    draw_curves(axes, rows, "max_doppler", "ser")
    axes.set_title("Veh-A, total SNR 20 dB, uncoded 4-QAM")
    save_figure(figure, IMAGES / "rzf.png")

    precoder, modulator = zs.RZFPrecoder(PAPER_GRID), zs.ZakModulator(PAPER_GRID, 4)
    x = zs.DDGridMapper(zs.SinglePilot(PAPER_GRID))(qpsk(0, 1024, 323))
    carriers = np.eye(324).reshape(324, 18, 18)
    for shift in 1e3, 5e3:
        h = zs.effective_channel(PAPER_GRID, zs.VehicularA(shift)(1024), (9, 9))
        theorem_1 = zs.DDPrecoder(PAPER_GRID, PAPER_GRID.support(2.51e-6, shift))
        for name, frames in {
            "none": x,
            "Theorem 1": theorem_1(x, h, NO),
            "RZF": precoder(x, h, NO),
        }.items():
            samples = modulator(frames)
            papr = zs.papr_db(samples, np.sum(power(samples), 1) / (4 * 324))
            print(f"{shift:g} Hz, {name}: PAPR {percentiles(papr)}")
        # The gain of G·W on a carrier is that of the LMMSE filter of Gᴴ, which is 1/(1 + no_eff).
        matched = adjoint(PAPER_GRID, h[:256])
        no_eff = zs.JointEqualizer(zs.SinglePilot(PAPER_GRID))(carriers[0], matched, 0.0, NO)[1]
        spread = np.std(-2 * db(1 + no_eff.numpy()), 1)
        print(f"{shift:g} Hz: gain deviates over carriers by {percentiles(spread)}")


def knowledge_curve(link, shifts, frames=1024):
    """Mean SINR in dB at ρ = 15 dB for each shift."""
    errors = compiled(
        lambda: (lambda s: tf.reduce_mean(power(s.x_hat - s.symbols), -1))(link.send(256, NO))
    )
    curve = []
    for link.max_doppler in shifts:
        config.seed = 1
        curve.append(mean_interval(-db(np.concatenate([errors() for _ in range(frames // 256)]))))
    return np.array(curve)[:, :3].T


def prediction():
    figure, panels = new_figure(3)

    def show(axes, label, at, curve, style):
        print(f"{label}: {curve[0].round(1)} dB, ±{np.max(curve[2] - curve[0]):.1f}", flush=True)
        axes.errorbar(at, curve[0], curve[2] - curve[0], label=label, **style)

    styles = styles_of(["precoded-rzf", "predicted", "stale"])
    channels = {
        "Veh-A": zs.VehicularA(1e3),
        "TDL-A, 300 ns": zs.TR38901Channel("tdl-a", 300e-9, 1e3),
    }
    for axes, (title, channel) in zip(panels, channels.items(), strict=False):
        for csit, style in zip(("perfect", "predicted", "stale"), styles, strict=True):
            show(
                axes,
                csit,
                SHIFTS,
                knowledge_curve(rzf_link(channel=channel, coderate=None, csit=csit), SHIFTS),
                style,
            )
        axes.set(title=title, xlabel="Largest Doppler shift (Hz)", xscale="log")

    leads, curves = np.array([1, 2, 4, 8]), []
    for lead in leads:
        csit = zs.UplinkCSIT(
            PAPER_GRID, zs.DDSupport(-2, 4, 0), lead_time=lead * PAPER_GRID.occupied_duration
        )
        curves.append(knowledge_curve(rzf_link(coderate=None, csit=csit), SHIFTS[::2], 512))
    styles = styles_of(["predicted"] * 3)
    for shift, curve, style in zip(
        SHIFTS[::2], np.transpose(curves, [2, 1, 0]), styles, strict=True
    ):
        show(panels[2], f"{shift:g} Hz", 0.72 * leads, curve, style)
    panels[2].set(title="Veh-A, predicted", xlabel="Lead time (ms)")
    for axes in panels:
        axes.set_ylabel("Mean SINR (dB)")
        axes.grid(alpha=0.3)
        add_legend(axes)
    save_figure(figure, IMAGES / "prediction.png")

    links = {csit: rzf_link(csit=csit) for csit in ("perfect", "predicted")}
    for row in zs.sweep(links, total_snr_db=15.4, max_doppler=SHIFTS, frames=1024, seed=1).rows:
        print("{link}, {max_doppler:g} Hz: {spectral_efficiency:.3f} bit/s/Hz".format(**row))


def pulses():
    grid, x = zs.DDGrid(18, 18, pulse=zs.SincPulse()), gaussian(0, 64, 18, 18)
    paths = zs.VehicularA(1e3)(64)
    r = zs.WaveformChannel(grid, 4)(zs.ZakModulator(grid, 4)(x), paths)
    for half_widths in (9, 9), zs.PrecodedLink(grid, coderate=None).half_widths, None:
        y = zs.DDChannel(grid)(x, zs.effective_channel(grid, paths, half_widths))
        print(f"sinc, window {half_widths}: {error_db(y, zs.ZakDemodulator(grid, 4)(r)):.1f} dB")

    grid = zs.DDGrid(31, 37, pulse=zs.GaussianSincPulse())
    # A pilot at −100 dB is none. An equalizer on a sinc grid takes the noise for white.
    pilots, white = (
        zs.SinglePilot(g, -100.0) for g in (grid, zs.DDGrid(31, 37, pulse=zs.SincPulse()))
    )
    mapper, channel, no = zs.DDGridMapper(pilots), zs.DDChannel(grid), 10**-1.8
    for name, layout, frames in ("white", white, 4096), ("coloured", pilots, 1024):

        def errors(equalizer=zs.JointEqualizer(layout)):  # noqa: B008
            h = zs.effective_channel(grid, zs.VehicularA(815.0)(32), (10, 9))
            signs = tf.sign(config.tf_rng.normal([32, pilots.num_data_symbols]))
            x_hat, _ = equalizer(channel(mapper(signs), h, no), h, 0.0, no)
            return tf.math.count_nonzero(tf.math.real(x_hat) * signs < 0, 1)

        config.seed, count, run = 1, ErrorCount(pilots.num_data_symbols), compiled(errors)
        while count.frames < frames:
            count.add(run().numpy())
            if count.frames in (1024, frames):
                print(
                    "BPSK, {} noise, {} frames: BER {:.1e} ({:.1e} to {:.1e})".format(
                        name, count.frames, *count.rate()
                    ),
                    flush=True,
                )


if __name__ == "__main__":
    config.seed = 1
    studies = {"ceiling": ceiling, "rzf": rzf, "prediction": prediction, "pulses": pulses}
    for name in sys.argv[1:] or studies:
        studies[name]()
