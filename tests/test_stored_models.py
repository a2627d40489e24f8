"""Models stored in format 1 open whole. The files are never rewritten."""

import hashlib
import json
import shutil
from dataclasses import dataclass

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import FIXTURES, assert_close
from tests.layers.cases import CASES
from tests.links.test_keras_habits import Refiner
from zak_sionna.sweeps.identity import identity_of

GRID = zs.DDGrid(12, 6)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def load(name):
    return keras.saving.load_model(FIXTURES / f"{name}_format_1.keras")


def assert_decodes(link):
    bits, bits_hat = link(16, 25.0)
    assert np.mean(bits != bits_hat) < 0.05


def test_every_layer():
    """The file holds each case under its name, with 0.125 added to its weights."""
    cases = {name.replace(",", "").replace(" ", "_"): case for name, case in CASES.items()}
    stored = [layer for layer in load("layers").layers if layer.name in cases]
    assert len(stored) == 21
    for layer in stored:
        case, outputs = cases[layer.name], []
        fresh = case.layer()
        fresh.set_weights([weight + 0.125 for weight in fresh.get_weights()])
        for each in layer, fresh:
            config.seed = 1
            outputs.append(tf.nest.flatten(each(*case.inputs)))
        for ours, expected in zip(*outputs, strict=True):
            assert_close(ours, expected, 1e-5)


def test_a_trained_precoded_link():
    link = load("link")
    assert (link.grid, link.pdr_db, link.max_doppler) == (GRID, -7.0, 2e3)
    assert float(link.precoder.error_share.numpy()) == 0.25
    assert float(link.constellation.real[0]) == 0.75
    assert link.csit.nmse_db == -20
    assert_decodes(link)


def test_a_conventional_link():
    link = load("conventional")
    assert (link.grid.pulse, link.pdr_db, link.precision) == (zs.GaussianSincPulse(), 3, "double")
    assert link.channel == zs.TR38901Channel("tdl-a", 100e-9, 500.0)
    assert_decodes(link)


def test_an_ofdm_link():
    link = load("ofdm")
    assert (link.num_bits_per_symbol, link.pilot_spacing) == (4, (3, 4))
    assert (link.channel.max_delay, link.max_doppler) == (1e-6, 200)
    assert_decodes(link)


def test_a_trainer():
    trainer = load("trainer")
    link = trainer.link
    assert (trainer.decoder_iterations, link.pdr_db, link.train_pdr) == (2, -7, True)
    assert isinstance(link.precoder, zs.RZFPrecoder)
    assert link.csit.predict
    assert link.channel == zs.PowerDelayProfile([0, 1e-6], [0, -3], 300.0)
    assert_decodes(link)


@pytest.mark.slow
def test_links_with_antennas():
    down, up = load("downlink"), load("uplink")
    assert (down.num_users, down.precoder.num_tx_ant, up.num_rx_ant, up.pdr_db) == (2, 3, 3, 2)
    assert np.array_equal(up.pilots.data_mask, np.eye(12, 6) == 0)
    assert_decodes(down)
    assert_decodes(up)


def test_a_sweep_with_users(tmp_path):
    folder = shutil.copytree(FIXTURES / "users_sweep_format_1", tmp_path / "sweep")
    (stored,) = json.loads((folder / "results.json").read_text())["rows"]
    assert zs.load_results(folder).rows == [pytest.approx(stored)]


def test_a_users_pulse_does_not_stand_in_for_ours_of_the_same_name():
    @dataclass(frozen=True)
    class SincPulse(zs.RRCPulse):
        pass

    for pulse in zs.SincPulse(), SincPulse(0.1, 0.3):
        stored = zs.DDChannel(zs.DDGrid(4, 2, pulse=pulse)).get_config()
        assert zs.DDChannel.from_config(stored).grid.pulse == pulse


def test_a_users_pulse_stored_under_its_bare_name_opens():
    @dataclass(frozen=True)
    class MyPulse(zs.RRCPulse):
        pass

    stored = zs.DDChannel(zs.DDGrid(4, 2, pulse=MyPulse(0.1, 0.3))).get_config()
    stored["grid"]["pulse"]["value_type"] = "MyPulse"
    assert zs.DDChannel.from_config(stored).grid.pulse == MyPulse(0.1, 0.3)


def test_a_stage_without_build_gets_its_weights():
    link = load("own_stage")
    assert np.array_equal(link.demapper.get_weights()[0], -4 * np.eye(2))
    assert link.max_doppler == 300
    assert_decodes(link)


def test_a_link_that_was_saved_before_its_stage_had_weights():
    link = load("never_called")
    assert isinstance(link.demapper, Refiner)
    assert link.max_doppler == 300


def test_a_mapper_with_a_constellation_and_its_sweep_identity():
    link = load("own_mapper")
    assert (link.pdr_db, link.mapper.block.constellation.precision) == (2, "single")
    assert_decodes(link)
    identity = json.dumps(identity_of(link), sort_keys=True)
    assert hashlib.sha256(identity.encode()).hexdigest().startswith("bc7cddaa8c340945")


@pytest.mark.parametrize("train_pdr", [False, True])
@pytest.mark.parametrize(
    ("kind", "pdr_db", "digest"),
    [("trained", -7, "a49a0ec20c428ccd"), ("fixed", 1, "2f4049edd3a6")],
)
def test_weights_files_give_only_what_was_learned(kind, pdr_db, digest, train_pdr):
    """Both are of a link at 100 Hz and -7 dB. The digest is that in its sweeps."""
    options = {"pdr_db": 1.0, "train_pdr": train_pdr, "constellation": zs.TrainableConstellation(2)}
    with pytest.warns(
        UserWarning, match="RZFPrecoder|crystallize"
    ):  # 7 kHz is too much for this small grid
        link = zs.PrecodedLink(GRID, zs.VehicularA(7e3), **options)
    with pytest.warns(UserWarning, match="RZFPrecoder|crystallize"):
        link = zs.PrecodedLink.from_config(link.get_config())
    link.load_weights(FIXTURES / f"{kind}_pdr_format_1.weights.h5")
    assert (link.max_doppler, link.pdr_db) == (7e3, pdr_db)
    assert float(link.constellation.real[0]) == 0.75
    if train_pdr == (kind == "trained"):
        link.max_doppler, link.pdr_db = 100.0, -7.0
        assert identity_of(link)["weights"].startswith(digest)


def test_the_user_is_told_when_a_weights_file_could_be_read_either_way():
    link = zs.PrecodedLink(GRID, train_pdr=True)
    with pytest.warns(UserWarning, match="does not say whether its pdr_db was trained"):
        link.load_own_variables({"0": 3.0, "1": 0.0})
    assert (link.max_doppler, link.pdr_db) == (1e3, 3)
