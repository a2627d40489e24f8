"""PUSCHLink against Sionna's own transmitter, channel and receiver."""

import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config as sionna
from sionna.phy import nr
from sionna.phy.channel import ApplyTimeChannel, cir_to_time_channel, time_lag_discrete_time_channel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.utils import ebnodb2no

import zak_sionna as zs
from tests.helpers import THREE_PATHS, assert_close, compiled, db, eagerly, gaussian, reloaded
from tests.pusch.plain import plain_program, pusch_config

SLOW, FLAT = zs.VehicularA(100.0), zs.DDPaths([1.0], 0.0, 0.0)
CONFIGS = {
    "one layer": {"dmrs_symbols": 1, "n_rnti": 77, "tb__n_id": 5, "carrier__slot_number": 3},
    "data beside the DMRS": {"dmrs__num_cdm_groups_without_data": 1, "dmrs_symbols": 1},
    "type B": {"mapping_type": "B", "symbol_allocation": [3, 9], "dmrs__config_type": 2},
    "three layers": {"layers": 3, "ports": 4, "tpmi": 1, "dmrs__length": 2, "mcs": 7},
    "extended prefix": {
        "carrier__subcarrier_spacing": 60,
        "carrier__cyclic_prefix": "extended",
        "symbol_allocation": [0, 12],
    },
    "code blocks of two lengths": {"prbs": 17, "layers": 2, "mcs": 24, "n_size_bwp": 16},
}


def link_of(settings, channel=SLOW, **options):
    config = pusch_config(**settings)
    receiving = {"num_rx_ant": 4} if config.num_layers > 1 else {}
    return zs.PUSCHLink(config, channel, **receiving | options)


def lost(link, snr_db, frames=8):
    sent = link.send(frames, link.total_snr_db_to_no(snr_db))
    return np.any(link.decode(sent.llr) != sent.bits, -1).sum()


@pytest.mark.parametrize("name", CONFIGS)
def test_it_sends_what_sionnas_transmitter_sends_and_receives_that(name):
    link, config = link_of(CONFIGS[name], zs.EPA(5.0), num_iter=1), pusch_config(**CONFIGS[name])
    theirs, bits = nr.PUSCHTransmitter(config, output_domain="time")(2)
    ours = np.reshape(link.to_waveform(bits[:, 0]), (2, config.num_antenna_ports, -1))
    matrix = config.precoding_matrix
    scale = 1 if matrix is None else config.num_layers**0.5 / np.linalg.norm(matrix)
    assert_close(2 * ours[..., ::4], scale * theirs[:, 0], 1e-5)
    assert db(np.sum(np.abs(ours) ** 2) / 2 / link.frame_energy()) == pytest.approx(0, abs=0.4)
    assert link.num_information_bits == link.frame_config.num_information_bits == config.tb_size
    assert lost(link, 45.0, 2) == 0


def test_the_dmrs_the_prefixes_the_guard_band_and_the_crc_are_charged():
    config = pusch_config(4, layers=2, dmrs_symbols=4)
    link = zs.PUSCHLink(config, SLOW, num_rx_ant=2)
    # 48 subcarriers of 30 kHz, and a prefix of 2.86 µs in five samples.
    assert link.time_bandwidth == pytest.approx(14 * 53 / 0.9)
    assert link.grid.occupied_bandwidth == pytest.approx(1.44e6 / 0.9)
    assert link.grid.occupied_duration == pytest.approx(14 * 53 / 1.44e6)
    assert link.spectral_efficiency(0.25) == pytest.approx(0.75 * config.tb_size * 0.9 / (14 * 53))
    assert float(link.total_snr_db_to_no(0.0)) == pytest.approx(2 * 53 / 48, rel=0.01)
    assert float(link.ebno_db_to_no(0.0)) == pytest.approx(2 * 14 * 53 / config.tb_size, rel=0.01)
    one = zs.PUSCHLink(config := pusch_config(4), SLOW)
    theirs = ebnodb2no(3.0, 4, config.tb_size / config.num_coded_bits, one.resource_grid)
    assert float(one.ebno_db_to_no(3.0)) == pytest.approx(float(theirs), rel=0.01)


def test_zak_otfs_on_its_grid_has_the_same_band_time_and_draws():
    model = zs.TR38901Channel("tdl-c", 300e-9, 500.0)
    pusch = zs.PUSCHLink(pusch_config(), model)
    zak = zs.IterativeLink(pusch.grid, model, transport_block=True)
    assert zak.time_bandwidth == pytest.approx(pusch.time_bandwidth)
    gains = []
    for link in pusch, zak:
        sionna.seed = 3
        gains.append(link.draw_channel(2).impulse_response(np.zeros(1))[0])
    assert np.array_equal(*gains)


@pytest.mark.parametrize("prbs", [4, 9])
def test_the_stock_receiver_gives_the_llrs_of_a_plain_program_on_the_same_paths(prbs):
    config = pusch_config(prbs, dmrs_symbols=3)
    link = zs.PUSCHLink(config, THREE_PATHS, receiver="sionna")
    transmitter = nr.PUSCHTransmitter(config, output_domain="time")
    grid, (x, bits) = transmitter.resource_grid, transmitter(1)
    l_min, l_max = map(int, time_lag_discrete_time_channel(grid.bandwidth))
    times = link.sample_times[0] + np.arange(l_min, x.shape[-1] + l_max) / grid.bandwidth
    a, tau = link.draw_channel(1).impulse_response(times)
    h = cir_to_time_channel(
        grid.bandwidth, a[:, None, None, None, None], tau[:, None, None], l_min, l_max
    )
    y = ApplyTimeChannel(x.shape[-1], l_max - l_min + 1)(x, h)
    options = {"input_domain": "time", "l_min": l_min, "tb_decoder": lambda llr: (llr, None)}
    theirs = nr.PUSCHReceiver(transmitter, **options)(y, 0.1)[:, 0]
    r = link.propagation(link.to_waveform(bits[:, 0]), THREE_PATHS, 0.0)
    settings = link.stage_settings()
    ours = link.rx.detect(*link.rx.demodulate(r, tf.constant([0.1]), settings), None, settings).llr
    assert_close(ours, theirs, 0.01)


@pytest.mark.slow
def test_at_500_km_h_the_stock_receiver_loses_what_a_plain_program_does_and_ours_nothing():
    config, tdl = pusch_config(4, 10, 4), TDL("C", 300e-9, 4e9, min_speed=500 / 3.6)
    runs = plain_program(config, tdl), zs.PUSCHLink(config, tdl, receiver="sionna").__call__
    plain, stock = (np.not_equal(*tf.function(x)(192, 25.0)).any(-1).mean() for x in runs)
    assert plain == pytest.approx(0.17, abs=0.08)  # as over 7,680 blocks
    assert stock == pytest.approx(plain, abs=0.1)
    assert np.array_equal(*zs.PUSCHLink(config, tdl)(32, 25.0))


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"layers": 2}, {"estimator": "sbl"}),
        ({"layers": 2, "ports": 4, "tpmi": 14}, {"perfect_csi": True}),
        ({"ports": 2, "tpmi": 4}, {"precision": "double"}),
    ],
)
def test_layers_and_codebooks_have_a_calibrated_estimate(settings, options):
    link = link_of(settings, num_iter=2, **options)
    sent = link.send(8, link.total_snr_db_to_no(22.0))
    assert np.array_equal(link.decode(sent.llr), sent.bits)
    assert abs(db(np.mean(np.abs(sent.x_hat - sent.symbols) ** 2 / sent.no_eff))) < 1
    assert zs.nmse_db(sent.h_hat, sent.h) < -22


def test_the_turbo_iterations_of_two_layers_improve_the_estimate():
    errors = []
    for num_iter in 1, 3:
        sionna.seed = 1
        link = link_of({"layers": 2, "mcs": 16}, zs.VehicularA(1.5e3), num_iter=num_iter)
        sent = link.send(8, link.total_snr_db_to_no(10.0))
        errors.append(zs.nmse_db(sent.h_hat, sent.h))
    assert errors[1] < errors[0] - 2


@pytest.mark.parametrize("receiver", [None, "sionna"])
def test_hardware_acts_on_its_waveform(receiver):
    def link(backoff_db):
        hardware = {"tx_impairments": [zs.RappAmplifier(backoff_db)], "receiver": receiver}
        return link_of({"prbs": 8, "mcs": 22}, FLAT, rx_impairments=[zs.ADC(10)], **hardware)

    assert (lost(link(12.0), 35.0, 2), lost(link(-10.0), 35.0, 2)) == (0, 2)


@pytest.mark.parametrize("receiver", [None, "sionna"])
def test_a_second_transmission_saves_the_blocks_of_two_layers(receiver):
    paths = zs.DDPaths(np.eye(2).reshape(1, 2, 2, 1) * 2**0.5, 0.0, 0.0)
    link = link_of({"layers": 2, "prbs": 6, "mcs": 16}, paths, num_rx_ant=2, receiver=receiver)
    harq = {"max_transmissions": 2, "feedback_delay": 1, "num_startup_frames": 0}
    with eagerly():
        run = zs.FrameSequence(link, 2, **harq).run(2, 7.0)
    assert run["acknowledged"].tolist() == [[False, True]] * 2
    assert run["spectral_efficiency"][0, 1] == pytest.approx(link.spectral_efficiency(0.0))


@pytest.mark.slow
def test_link_adaptation_takes_the_mcs_from_nrs_table():
    link = zs.PUSCHLink(pusch_config(), FLAT, num_iter=1)
    sequence = zs.FrameSequence(
        link, 2, link_adaptation=True, feedback_delay=1, num_startup_frames=0
    )
    with eagerly():
        run = sequence.run(1, 18.0)
    assert run["acknowledged"].all()
    assert run["mcs"][0, 0] < 5 < 15 < run["mcs"][0, 1]


@pytest.mark.parametrize("receiver", [None, "sionna"])
def test_it_keeps_its_config_when_the_user_changes_theirs_and_is_stored(receiver, tmp_path):
    config = pusch_config(layers=2, dmrs__dmrs_port_set=[2, 3], dmrs__n_id=9)
    link = zs.PUSCHLink(config, SLOW, num_rx_ant=2, num_iter=1, receiver=receiver)
    config.carrier.n_size_grid = link.pusch_config.carrier.n_size_grid = 3
    again, llrs = reloaded(link, tmp_path), []
    for each in link, again:
        sionna.seed = 1
        llrs.append(each.send(1, 0.1).llr)
    assert np.array_equal(*llrs)
    assert again.pusch_config.dmrs.dmrs_port_set == [2, 3]
    run = {"total_snr_db": 30, "max_doppler": 50, "mcs": 20, "frames": 2, "batch_size": 2}
    with eagerly():
        (row,) = zs.sweep({"a": link}, **run).rows
    twin = zs.PUSCHLink(pusch_config(mcs=20, layers=2), SLOW, num_rx_ant=2)
    assert row["spectral_efficiency"] == pytest.approx(twin.spectral_efficiency(row["bler"]))


@pytest.mark.slow
def test_a_stored_sweep_resumes_and_refuses_another_config(tmp_path):
    def rows(frames, **settings):
        links = {"a": link_of(settings, num_iter=2)}
        return zs.sweep(links, total_snr_db=12, frames=frames, batch_size=4, out=tmp_path).rows

    assert (rows(4)[0]["frames"], rows(8)[0]["frames"]) == (4, 8)
    with pytest.raises(ValueError, match="n_rnti"):
        rows(8, n_rnti=2)


@pytest.mark.slow
@pytest.mark.parametrize("receiver", [None, "sionna"])
def test_xla_decodes_two_layers_as_eager_code_does(receiver):
    link = link_of({"layers": 2, "prbs": 6}, receiver=receiver)
    bits = sionna.np_rng.integers(2, size=(3, link.num_information_bits))
    r = link.propagation(link.to_waveform(bits), link.draw_channel(3), 0.02)
    assert np.array_equal(compiled(lambda r: link.from_waveform(r, 0.02))(r), bits)


def test_its_frame_config_serves_a_users_own_keras_model(tmp_path):
    config = link_of({"layers": 2}).frame_config
    bits = keras.Input([config.num_information_bits])
    mixed = keras.layers.Identity()(zs.FrameTransmitter(config)(bits))
    sender = reloaded(keras.Model(bits, mixed), tmp_path)
    sent = sionna.np_rng.integers(2, size=(2, config.num_information_bits))
    r = np.einsum("rt,bts->brs", gaussian(0, 4, 2), sender(sent))
    assert np.array_equal(zs.FrameReceiver(config, SLOW, num_iter=1)(r, 1e-3), sent)


def test_dmrs_too_far_apart_for_the_doppler_shift_are_named():
    with pytest.warns(UserWarning, match="raise dmrs.additional_position"):
        link_of({}, zs.VehicularA(2e3))
    with warnings.catch_warnings(action="error", category=UserWarning):
        link_of({"dmrs_symbols": 4}, zs.VehicularA(2e3))


REFUSALS = {
    "transform_precoding=True, which Sionna": {"transform_precoding": True},
    "n_start_bwp=2, which Sionna": {"n_start_bwp": 2},
    "carrier.n_start_grid=1, which": {"carrier__n_start_grid": 1},
    "tpmi=1, which Sionna": {"tpmi": 1},
    "mcs_index=3, which is no setting of PUSCHConfig": {"mcs_index": 3},
    "not valid: num_layers must be": {"num_antenna_ports": 2},
    "n_rnti=None": {"n_rnti": None},
    "tb.mcs_index=0, whose rate": {"mcs": 0},
    "tb.mcs_index=28, which tb.mcs_table=2": {"mcs": 28, "tb__mcs_table": 2},
    "which its DMRS fill": {"mapping_type": "B", "symbol_allocation": [0, 1]},
    "num_layers=2 is more streams than num_rx_ant=1": {"layers": 2},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_setting_that_would_be_ignored_or_cannot_run_is_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        zs.PUSCHLink(pusch_config(**REFUSALS[message]), SLOW)


def test_other_refusals():
    config = pusch_config()
    for message, make in {
        "for one transmitter": lambda: zs.PUSCHLink([config, config]),
        "receiver='stock'": lambda: zs.PUSCHLink(config, SLOW, receiver="stock"),
        "num_iter would": lambda: zs.PUSCHLink(config, SLOW, receiver="sionna", num_iter=8),
        "no argument precoder": lambda: zs.PUSCHLink(config, SLOW, precoder=keras.layers.ReLU()),
        "is an uplink": lambda: zs.FrameSequence(zs.PUSCHLink(config, SLOW), csit="tdd"),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            make()
