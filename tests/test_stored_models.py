"""Models stored in format 1 open whole. The files are never rewritten."""

from dataclasses import dataclass

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import FIXTURES, assert_close
from tests.layers.cases import CASES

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
