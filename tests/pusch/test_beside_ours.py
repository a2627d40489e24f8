"""A PUSCH and a user's own Sionna model in a sweep, in a comparison and on the command line."""

import json

import numpy as np
import pytest
from sionna.phy.channel.tr38901 import TDL
from typer.testing import CliRunner

import zak_sionna as zs
from tests.helpers import db, eagerly
from tests.pusch.plain import plain_program, pusch_config
from zak_sionna.cli import app

MODEL = zs.VehicularA(300.0)


def two_blocks(batch_size, ebno_db):
    """The second user's block is lost below 10 dB."""
    bits = np.zeros((batch_size, 2, 50))
    return bits, bits + np.c_[[0, float(ebno_db) < 10]] * (np.arange(50) == 0)


def test_an_external_link_counts_blocks_as_sim_ber_does_and_resumes(tmp_path):
    links = {"mine": zs.ExternalLink(two_blocks, 100, 50.0)}
    run = {"total_snr_db": [12, 14], "out": tmp_path, "description": "two users", "batch_size": 4}
    zs.sweep(links, frames=4, **run)
    zs.sweep(links, frames=6, **run)
    low, high = zs.load_results(tmp_path).rows
    assert low["ebno_db"] == pytest.approx(12 - db(2))
    assert (low["frames"], low["bler"], low["ber"], low["spectral_efficiency"]) == (6, 0.5, 0.01, 1)
    assert (high["bler"], high["spectral_efficiency"]) == (0, 2)
    assert not {"max_doppler", "sinr_db", "ser", "nmse_db"} & low.keys()
    with pytest.raises(ValueError, match="another"):
        zs.sweep({"mine": zs.ExternalLink(two_blocks, 100, 60.0)}, frames=6, **run)


@pytest.mark.slow
def test_a_plain_sionna_program_stands_beside_our_link_at_the_same_energy(tmp_path):
    config, tdl = pusch_config(8, 5), TDL("A", 30e-9, 3.5e9)
    pusch = zs.PUSCHLink(config, tdl, receiver="sionna")
    sizes = plain_program(config, tdl), config.tb_size, pusch.time_bandwidth
    links = {"ours": pusch, "plain": zs.ExternalLink(*sizes, num_carriers=pusch.grid.num_carriers)}
    run = {"total_snr_db": [-10, 35], "frames": 2, "batch_size": 2}
    with eagerly():
        rows = zs.sweep(links, **run, out=tmp_path, description="TDL-A").rows
        for ours, plain in zip(rows[:2], rows[2:], strict=True):
            for name in "ebno_db", "bler", "spectral_efficiency":
                assert plain[name] == pytest.approx(ours[name])
        with pytest.warns(UserWarning, match="give it num_carriers=1344"):
            zs.sweep(links | {"plain": zs.ExternalLink(*sizes)}, **run | {"total_snr_db": 35})


def test_an_external_link_refuses_what_it_cannot_follow(tmp_path):
    link = zs.ExternalLink(two_blocks, 100, 50.0)
    for message, call in {
        "returned 100 bits": lambda: zs.sweep({"a": zs.ExternalLink(two_blocks, 50, 9)}, ebno_db=0),
        "max_doppler=5 cannot": lambda: zs.sweep({"a": link}, ebno_db=0, max_doppler=5),
        "mcs=.5. cannot": lambda: zs.sweep({"a": link}, ebno_db=0, mcs=5),
        "function=3": lambda: zs.ExternalLink(3, 100, 50.0),
        "time_bandwidth=0.001": lambda: zs.ExternalLink(two_blocks, 100, 1e-3),
        "one max_doppler": lambda: zs.compare(
            out=tmp_path, max_doppler=[0, 1e3], challengers={"a": link}, systems=[], frames=1
        ),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*settings.csv")
def test_both_receivers_and_an_external_link_are_challengers(tmp_path):
    config, seen = pusch_config(1, 10), []

    def mine(batch_size, ebno_db):
        seen.append(float(ebno_db))
        return two_blocks(batch_size, 0.0)

    pusch = zs.PUSCHLink(config, MODEL, num_iter=1, stopband_attenuation_db=12.0)
    entered = {"nr": pusch, "stock": zs.PUSCHLink(config, MODEL, receiver="sionna")}
    entered["mine"] = zs.ExternalLink(mine, 100, 50.0, num_carriers=7)
    options = {"challengers": entered, "systems": [], "quick": True, "frames": 8, "workers": 1}
    rows = zs.compare(pusch.grid, MODEL, out=tmp_path, total_snr_db=20.0, **options)
    rows = {row["link"]: row for row in rows}
    assert rows["nr"]["aclr_db"] > 30
    assert (rows["stock"]["aclr_db"], rows["mine"]["aclr_db"]) == (None, None)
    assert (rows["mine"]["spectral_efficiency"], "winner" in rows["mine"]) == (1, True)
    assert seen[0] == pytest.approx(20 - db(pusch.time_bandwidth / 168) - db(2), abs=1e-3)


def simulate(options):
    with eagerly():
        return CliRunner().invoke(app, ["simulate", *options.split()])


def test_the_command_gives_every_link_the_slot_and_a_transport_block():
    links = "--link pusch --link precoded --prbs 2 --subcarrier-spacing 15kHz --mcs 10"
    result = simulate(
        f"{links} --max-doppler 100 --total-snr-db 35 --frames 2 --batch-size 2 --json"
    )
    pusch = zs.PUSCHLink(pusch_config(mcs=10, carrier__subcarrier_spacing=15), MODEL)
    zak = zs.PrecodedLink(
        pusch.grid, MODEL, num_bits_per_symbol=4, coderate=pusch.coderate, transport_block=True
    )
    for row, link in zip(json.loads(result.stdout), (pusch, zak), strict=True):
        assert row["spectral_efficiency"] == pytest.approx(link.spectral_efficiency(row["bler"]))
        assert row["bler"] < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--link pusch --subcarrier-spacing 20kHz", "is not one of NR's"),
        ("--link pusch --grid 24x8", "no effect in an NR slot"),
        ("--link pusch --uncoded", "does not support --uncoded"),
        ("--link pusch --modulation qpsk", "does not support --modulation qpsk"),
        ("--link pusch --tx-antennas 3 --rx-antennas 4", "give 1, 2 or 4"),
        ("--link pusch --mcs 0", "TBEncoder cannot code"),
        ("--link ofdm --receiver sionna", "applies only to --link pusch"),
        ("--transport-block --uncoded", "contradict"),
    ],
)
def test_the_command_refuses(options, message):
    result = simulate(options)
    assert result.exit_code
    assert message in " ".join(result.output.split())
