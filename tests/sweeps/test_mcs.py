"""The MCS as an axis of a sweep."""

import keras
import numpy as np
import pytest
from sionna.phy.fec.ldpc import LDPC5GDecoder
from sionna.phy.fec.polar import Polar5GDecoder, Polar5GEncoder

import zak_sionna as zs
from tests.helpers import eagerly
from tests.test_cli import invoke, rows_of
from zak_sionna.frames.codes.blocks import Segmentation
from zak_sionna.frames.codes.sionna_codes import decodes_without_noise, ldpc_encoder
from zak_sionna.layers.adapter import block_arguments
from zak_sionna.sweeps import executors, families
from zak_sionna.sweeps.mcs import LinkAtEachMCS, mcs_table

GRID, CHANNEL = zs.DDGrid(12, 6), zs.VehicularA(1e3)


def counted(monkeypatch, module, name):
    calls, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: calls.append(args) or original(*args))
    return calls


def test_every_entry_of_both_tables_has_its_rate_and_decodes():
    assert [(x.num_bits_per_symbol, 1024 * x.coderate) for x in mcs_table(2)[::20]] == [
        (2, 120),
        (8, 682.5),
    ]
    assert (len(mcs_table(1)), len(mcs_table(2))) == (29, 28)
    for mcs in *mcs_table(1), *mcs_table(2):
        blocks = Segmentation.of(323, mcs.num_bits_per_symbol, mcs.coderate)
        assert blocks.k == pytest.approx(323 * mcs.bits, abs=0.51)
        assert decodes_without_noise(ldpc_encoder(blocks, mcs.num_bits_per_symbol, "single").block)


@pytest.mark.slow
def test_one_run_serves_every_rate_and_agrees_with_a_link_of_that_rate(monkeypatch, tmp_path):
    traces, jobs = (
        counted(monkeypatch, families, "_send"),
        counted(monkeypatch, executors, "run_job"),
    )
    links, options = {"a": zs.ConventionalLink(GRID, CHANNEL)}, {"total_snr_db": 9, "frames": 512}
    rows = zs.sweep(links, mcs=[3, 9], out=tmp_path, **options).rows
    assert (len(traces), len(jobs)) == (1, 2)
    assert zs.load_results(tmp_path).rows == rows
    assert zs.load_results(tmp_path).plot().axes[0].get_xlabel() == "MCS index"
    assert zs.sweep(links, mcs=9, **options).rows == rows[1:]
    own = zs.ConventionalLink(GRID, CHANNEL, coderate=679 / 1024)
    (alone,) = zs.sweep({"a": own}, **options).rows
    assert rows[0]["bler_high"] < alone["bler_low"] < rows[1]["bler"] < alone["bler_high"]
    assert (rows[1]["ebno_db"], rows[1]["mcs"]) == (alone["ebno_db"], 9)
    assert rows[1]["sinr_db"] == pytest.approx(alone["sinr_db"], abs=0.2)


@pytest.mark.slow
def test_a_turbo_receiver_is_traced_once_for_the_rates_of_a_modulation(monkeypatch):
    traces = counted(monkeypatch, families, "_send_coded")
    links = {"a": zs.OFDMLink(GRID, CHANNEL, num_iter=2, num_rx_ant=2, num_tx_ant=2)}
    options = {"total_snr_db": [8, 50], "frames": 32, "batch_size": 32}
    rows = zs.sweep(links, mcs=[1, 9], **options).rows
    assert len(traces) == 1
    errors = [row["block_errors"] for row in rows]
    assert errors[1] == errors[3] == 0 <= errors[0] < errors[2]
    with eagerly():
        (alone,) = zs.sweep(links, mcs=9, **options | {"total_snr_db": 8}).rows
    assert alone["block_errors"] == pytest.approx(errors[2], abs=1)
    assert alone["sinr_db"] == pytest.approx(rows[2]["sinr_db"], abs=0.05)


def test_a_link_keeps_what_its_user_has_set_and_chooses_the_rest_anew():
    class Mine(zs.ConventionalLink):
        def __init__(self, **options):
            super().__init__(GRID, CHANNEL, train_pdr=True, **options)
            self.gain, self.note = self.add_weight(shape=(), initializer="zeros"), "built"

    link = Mine()
    link.gain.assign(2.0)
    link.note, link.pdr_db, link.max_doppler = "changed", -3.0, 200.0
    (twin,) = LinkAtEachMCS("a", link, [12], 1).links.values()
    assert (twin.gain.numpy(), twin.note, twin.pdr_db, twin.max_doppler) == (2, "changed", -3, 200)
    assert (twin.num_bits_per_symbol, link.num_bits_per_symbol) == (4, 2)
    low, high = LinkAtEachMCS("a", zs.IterativeLink(), [0, 27], 2).links.values()
    assert (low.pilots.guard, low.pdr_db) == ((3, 5), -7)
    assert (
        high.pilots == zs.IterativeLink(num_bits_per_symbol=8, coderate=0.92).pilots != low.pilots
    )


class Fixed(zs.ConventionalLink):
    def __init__(self):
        super().__init__(GRID)


def test_a_users_decoder_keeps_its_settings_at_each_mcs():
    decoder = zs.SionnaLayer(
        LDPC5GDecoder, zs.OFDMLink(GRID).encoder, num_iter=50, cn_update="minsum"
    )
    link = zs.OFDMLink(GRID, decoder=decoder)
    for twin in LinkAtEachMCS("a", link, [2, 20], 1).links.values():
        own = twin.decoder.block
        assert (own.num_iter, own.encoder.k) == (50, twin.num_information_bits)
        assert block_arguments(twin.decoder)["cn_update"] == "minsum"
    with eagerly():
        rows = zs.sweep({"a": link}, mcs=[2, 20], total_snr_db=40, frames=4, batch_size=4).rows
    assert [row["block_errors"] for row in rows] == [0, 0]


def with_decoder():
    encoder = zs.SionnaLayer(Polar5GEncoder, 71, 142)
    return zs.PrecodedLink(GRID, encoder=encoder, decoder=zs.SionnaLayer(Polar5GDecoder, encoder))


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (Fixed, {"mcs": 29}, "mcs=29 is not in mcs_table=1: give integers from 0 to 28"),
        (Fixed, {"mcs": [1, 28], "mcs_table": 2}, "from 0 to 27"),
        (Fixed, {"mcs": 1.5}, "mcs=1.5 is not in"),
        (Fixed, {"mcs": 1, "mcs_table": 3}, "mcs_table=3 is not valid"),
        (Fixed, {"mcs_table": 2}, "no effect without mcs"),
        (Fixed, {"mcs": 3}, "let its constructor take num_bits_per_symbol and coderate"),
        (with_decoder, {"mcs": 3}, "the decoder and encoder given cannot follow"),
        (lambda: zs.PrecodedLink(zs.DDGrid(8, 4)), {"mcs": 0}, "give mcs from 2 to 28"),
        (lambda: keras.layers.Identity(), {"mcs": 3}, "cannot reach the code"),
    ],
)
def test_refusals(make, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        zs.sweep({"a": make()}, ebno_db=0, **options)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--mcs 0:30:3", "from 0 to 28"),
        ("--mcs 3 --modulation 4qam", "contradict"),
        ("--mcs 3 --uncoded", "contradict"),
        ("--mcs-table 2", "without --mcs"),
        ("--target-bler 10", "target_bler=10"),
        ("--target-bler 0.1%", "at least 5000 frames"),
    ],
)
def test_the_command_refuses_at_once(line, message):
    result = invoke(f"simulate {line}")
    assert (result.exit_code, message in result.output, "Loading" in result.output) == (
        1,
        True,
        False,
    )


@pytest.mark.slow
def test_the_command_finds_the_snr_of_each_mcs(tmp_path):
    line = "--link conventional --grid 12x6 --mcs 2,4 --mcs-table 2 --target-bler 20% --frames 256"
    low, high = rows_of(line, "--out", tmp_path)
    assert (low["mcs"], high["coderate"], high["bler"]) == (2, 602 / 1024, 0.2)
    assert low["total_snr_db_low"] < low["total_snr_db"] < low["total_snr_db_high"]
    assert np.clip(high["total_snr_db"] - low["total_snr_db"], 2, 5) not in (2, 5)
    assert zs.load_results(tmp_path).snr_at(0.2) == [low, high]
    assert f"{high['total_snr_db']:.2f} (" in invoke(f"simulate {line} --out", tmp_path).stdout
