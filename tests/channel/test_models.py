import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import channel as sionna_channel
from sionna.phy import config
from sionna.phy.channel.tr38901 import TDL

import zak_sionna as zs
from tests.helpers import PAPER_GRID, THREE_PATHS, assert_close, error_db, gaussian, run_python
from zak_sionna.channel.bridge.tr38901 import TR38901_MODELS
from zak_sionna.channel.source import source_of

GRID = PAPER_GRID


def test_vehicular_a_has_the_papers_statistics():
    gain, delay, doppler = map(np.asarray, zs.VehicularA(1e3)(40_000))
    powers = 10 ** (np.array([0, -1, -9, -10, -15, -20]) / 10)
    np.testing.assert_allclose(np.mean(np.abs(gain) ** 2, 0), powers / powers.sum(), rtol=0.03)
    np.testing.assert_allclose(delay[7] * 1e6, [0, 0.31, 0.71, 1.09, 1.73, 2.51], rtol=1e-6)
    assert np.abs(doppler).max() <= 1e3
    assert np.mean(doppler**2) == pytest.approx(0.5e6, rel=0.01)


def test_a_path_model_is_a_sionna_channel_model_with_the_same_paths():
    model = zs.VehicularA(5e3, precision="double")
    config.seed = 3
    paths = model(2)
    config.seed = 3
    a, tau = model(2, 60, 60e3)
    from_cir = zs.cir_to_dd_channel(GRID, a, tau, 60e3, (9, 12), start_time=-30 / 60e3)
    turned = paths._replace(
        gain=paths.gain * np.exp(2j * np.pi * paths.doppler.numpy() * 30 / 60e3)
    )
    assert_close(from_cir, zs.effective_channel(GRID, turned, (9, 12)), 1e-4)
    generate = sionna_channel.GenerateTimeChannel(zs.VehicularA(1e3), 1e6, 10, -6, 9)
    assert generate(2).shape == (2, 1, 1, 1, 1, 25, 16)


@pytest.mark.parametrize("source", ["paths", "tdl"])
def test_our_waveform_through_sionnas_time_channel_equals_the_dd_channel(source):
    modulator, x = zs.ZakModulator(GRID, oversampling=4), gaussian(0, 1, 18, 18)
    rate, size, (l_min, l_max) = modulator.sampling_frequency, modulator.num_samples, (-60, 66)
    start, num_steps = modulator.sample_times[0] + l_min / rate, size + l_max - l_min
    if source == "tdl":
        a, tau = TDL("A", 300e-9, 3.5e9, min_speed=400.0)(1, num_steps, rate)
        h = zs.cir_to_dd_channel(GRID, a, tau, rate, start_time=start)
    else:
        gain, delay, doppler = (np.array(part)[:, None] for part in THREE_PATHS)
        a = gain * np.exp(2j * np.pi * doppler * (start + np.arange(num_steps) / rate - delay))
        a = tf.constant(a.reshape(1, 1, 1, 1, 1, 3, -1), tf.complex64)
        tau = tf.constant(delay.reshape(1, 1, 1, 3), tf.float32)
        h = zs.effective_channel(GRID, THREE_PATHS)
    h_time = sionna_channel.cir_to_time_channel(rate, a, tau, l_min, l_max)
    r = sionna_channel.ApplyTimeChannel(size, l_max - l_min + 1)(
        modulator(x)[:, None, None], h_time
    )
    y = zs.ZakDemodulator(GRID, oversampling=4)(r[:, 0, 0, -l_min : size - l_min])
    assert error_db(y, zs.DDChannel(GRID)(x, h)) < -35


def test_bad_impulse_responses_are_refused_or_reported():
    with pytest.raises(ValueError, match=r"give Sionna.s \[batch, num_rx, num_rx_ant"):
        zs.cir_to_dd_channel(GRID, np.ones((1, 3, 48)), np.zeros((1, 3)), 60e3)
    with pytest.raises(ValueError, match="give at least 45 steps"):
        zs.cir_to_dd_channel(GRID, *TDL("A", 1e-7, 3.5e9)(1, 14, 60e3), 60e3)
    with pytest.warns(UserWarning, match="Doppler shifts beyond ±15000 Hz"):
        zs.cir_to_dd_channel(GRID, *zs.VehicularA(40e3)(4, 400, 500e3), 500e3, (9, 60))
    with pytest.warns(UserWarning, match="leaves out"):
        zs.cir_to_dd_channel(GRID, *zs.VehicularA(9e3)(4, 48, 60e3), 60e3, (9, 1))


@pytest.mark.parametrize("name", TR38901_MODELS)
def test_named_models_have_unit_energy_and_follow_the_doppler_shift_given(name):
    model, times = zs.TR38901Channel(name, 100e-9, 0.0), np.arange(2) * 1e-5
    gains = source_of(model, GRID).draw(200, tf.constant(2e3)).impulse_response(times)[0].numpy()
    energy = np.sum(np.abs(gains[..., 0]) ** 2) / 200
    rms_shift = np.sqrt(np.sum(np.abs(np.diff(gains)) ** 2) / 200 / energy) / (2 * np.pi * 1e-5)
    assert energy == pytest.approx(1, abs=0.15)
    assert 0.3 * 2e3 < rms_shift < 0.8 * 2e3


def dataset(num_steps):
    a, tau = zs.VehicularA(500.0)(8, num_steps, 20e3)
    return sionna_channel.CIRDataset(lambda: zip(a, tau, strict=True), 4, 1, 1, 1, 1, 6, num_steps)


CHANNELS = {
    "tdl": lambda: TDL("D", 100e-9, 3.5e9, min_speed=30.0),
    "cdl": lambda: zs.TR38901Channel("cdl-c", 100e-9, 300.0),
    "static dataset": lambda: dataset(1),
    "moving dataset": lambda: zs.SionnaChannel(dataset(20), 2.51e-6, 500.0, 20e3),
    "paths": lambda: THREE_PATHS,
}


@pytest.mark.parametrize(
    ("name", "link_type"),
    [*zip(CHANNELS, [zs.PrecodedLink, zs.ConventionalLink, zs.OFDMLink] * 2, strict=False)],
)
def test_any_channel_drives_a_link(name, link_type):
    bits, bits_hat = link_type(channel=CHANNELS[name](), coderate=None)(4, 35.0)
    assert np.mean(bits != bits_hat) < 0.03


def test_a_dataset_must_fit_the_link():
    with pytest.raises(ValueError, match="20 time steps but does not say how far apart"):
        zs.PrecodedLink(channel=dataset(20))
    late = zs.SionnaChannel(TDL("A", 2e-6, 3.5e9), max_delay=1e-6, max_doppler=0.0)
    with pytest.raises(ValueError, match="exceeds max_delay=1e-06"):
        zs.PrecodedLink(channel=late, coderate=None)(1, 10.0)
    with pytest.raises(ValueError, match="batch_size=3 does not fit"):
        zs.PrecodedLink(channel=dataset(1), coderate=None)(3, 10.0)


RAY_TRACING = """
import sys
import numpy as np
import zak_sionna as zs

convert, grid = zs.rt_to_dd_paths, zs.DDGrid(18, 18)
assert "sionna.rt" not in sys.modules
try:
    from sionna import rt
except ImportError:
    sys.exit(77)

scene = rt.load_scene(rt.scene.simple_street_canyon)
scene.tx_array = scene.rx_array = rt.PlanarArray(
    num_rows=1, num_cols=1, pattern="iso", polarization="V"
)
scene.add(rt.Transmitter("tx", position=[-33, 11, 32]))
scene.add(rt.Receiver("near", position=[20, 0, 1.5], velocity=[40, 0, 0]))
scene.add(rt.Receiver("far", position=[50, 3, 1.5], velocity=[-40, 0, 0]))
traced = rt.PathSolver()(scene, max_depth=3, samples_per_src=100_000)
paths = convert(traced)
assert 100 < np.abs(paths.doppler).max() < 470 and np.abs(paths.gain).max() < 1e-3

a, tau = traced.cir(sampling_frequency=60e3, num_time_steps=49, out_type="numpy")
h = zs.cir_to_dd_channel(grid, a[:, None], tau[:, None], 60e3, (9, 9)).numpy()
later = paths._replace(gain=paths.gain * np.exp(2j * np.pi * paths.doppler.numpy() * 24 / 60e3))
print(np.linalg.norm(zs.effective_channel(grid, later, (9, 9)) - h) / np.linalg.norm(h))

bits, bits_hat = zs.PrecodedLink(grid, convert(traced, normalize=True))(8, 30.0)
print(np.mean(bits != bits_hat))

scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=3, pattern="iso", polarization="V")
for receiving, synthetic in (2, True), (2, False), (1, True):
    scene.rx_array = rt.PlanarArray(num_rows=receiving, num_cols=1, pattern="iso", polarization="V")
    traced = rt.PathSolver()(scene, max_depth=2, samples_per_src=20_000, synthetic_array=synthetic)
    a, tau = traced.cir(sampling_frequency=60e3, num_time_steps=49, out_type="numpy")
    h, paths = zs.cir_to_dd_channel(grid, a[:, None], tau[:, None], 60e3, (9, 9)), convert(traced)
    turn = np.exp(2j * np.pi * paths.doppler.numpy() * 24 / 60e3)
    ours = zs.effective_channel(grid, paths._replace(gain=paths.gain * turn), (9, 9))
    assert h.shape[:3] == (2, receiving, 3) and np.linalg.norm(ours - h) < 1e-3 * np.linalg.norm(h)
paths = convert(traced, normalize=True)
assert np.allclose(np.sum(np.abs(paths.gain) ** 2, -1).mean((1, 2)), 1)
assert np.array_equal(*zs.PrecodedLink(grid, paths, num_tx_ant=3)(4, 30.0))

free = rt.load_scene()
free.tx_array = free.rx_array = scene.rx_array
for name, distance in ("far", 700.02), ("near", 100.0):
    free.add(rt.Transmitter(name, position=[distance, 0, 0]))
free.add(rt.Receiver("user", position=[0, 0, 0]))
for synthetic in True, False:
    traced = rt.PathSolver()(free, max_depth=0, synthetic_array=synthetic)
    gain, delay, _ = map(np.ravel, convert(traced))
    assert np.allclose(delay, [600.02 / 299792458, 0], rtol=1e-4, atol=0), delay
    whole = np.ravel(traced.cir(normalize_delays=False, out_type="numpy")[0])
    assert np.isclose(gain[0] / gain[1], whole[0] / whole[1], rtol=1e-3)
"""


@pytest.mark.slow
def test_a_ray_traced_scene_with_moving_receivers_runs_through_a_coded_link():
    result = run_python("-c", RAY_TRACING)
    if result.returncode == 77:
        pytest.skip("Sionna RT needs LLVM or a GPU")
    assert result.returncode == 0, result.stderr
    mismatch, error_rate = map(float, result.stdout.split()[-2:])
    assert mismatch < 1e-3
    assert error_rate == 0
