"""Lines of sight, stated Doppler shifts, and the profiles known by name."""

import json

import numpy as np
import pytest
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import compiled
from zak_sionna.arguments.value import from_plain, to_plain

TABLE = [0, 1e-6, 2e-6, 3e-6], [0, -3, -6, -9]
MIXED = {"line_of_sight": [True, True, False, False], "dopplers": [None, -300, 200, None]}


@pytest.mark.parametrize(("precision", "xla"), [("single", True), ("double", False)])
def test_each_path_fades_and_shifts_as_stated(precision, xla):
    profile = zs.PowerDelayProfile(*TABLE, 1e3, **MIXED, precision=precision)
    gain, _, doppler = map(np.asarray, compiled(lambda: profile(20_000), xla)())
    unit = gain / np.sqrt(profile.mean_powers)
    np.testing.assert_allclose(abs(unit[:, :2]), 1, rtol=1e-5)
    np.testing.assert_allclose(np.mean(abs(unit[:, 2:]) ** 4, 0), 2, rtol=0.08)
    np.testing.assert_allclose(unit.T @ unit.conj() / len(unit), np.eye(4), atol=0.03)
    assert abs(unit.mean(0)).max() < 0.03
    np.testing.assert_allclose(doppler[:, :3] / [1e3 / np.sqrt(2), -300, 200], 1, rtol=1e-5)
    assert doppler[:, 3].std() == pytest.approx(1e3 / np.sqrt(2), rel=0.02)
    assert abs(doppler).max() <= profile.max_doppler


def test_the_other_paths_keep_their_seeded_draws():
    draws = []
    for options in {}, MIXED:
        config.seed = 5
        draws.append(np.array(zs.PowerDelayProfile(*TABLE, 1e3, **options)(8))[..., 3])
    np.testing.assert_array_equal(*draws)


@pytest.mark.parametrize("given", [100.0, 1e3])
def test_max_doppler_is_the_largest_shift_when_all_are_stated(given):
    with pytest.warns(UserWarning, match=f"max_doppler={given:g} Hz has no effect"):
        profile = zs.PowerDelayProfile(*TABLE, given, dopplers=np.array([0, 50, -492, 7]))
    assert (profile.max_doppler, profile.dopplers) == (492, (0, 50, -492, 7))


def test_a_link_may_change_max_doppler_unless_a_shift_is_stated():
    def link(name):
        profile = zs.PowerDelayProfile(*TABLE, 1e3, **{name: MIXED[name]})
        return zs.ConventionalLink(zs.DDGrid(12, 6), profile, coderate=None)

    direct = link("line_of_sight")
    direct.max_doppler = 100.0
    np.testing.assert_allclose(direct.draw_channel(2).tensors.doppler[:, :2], 70.7107, rtol=1e-5)
    with pytest.raises(ValueError, match="max_doppler=100 cannot be imposed"):
        link("dopplers").max_doppler = 100.0


def test_only_fields_in_use_are_stored_and_shown():
    plain = zs.PowerDelayProfile([0], [0], 5.0, line_of_sight=[False], dopplers=[None])
    assert to_plain(plain) == {
        "value_type": "PowerDelayProfile",
        "precision": "single",
        "delays": [0],
        "powers_db": [0],
        "max_doppler": 5,
    }
    assert repr(plain) == (
        "PowerDelayProfile(precision='single', delays=(0.0,), powers_db=(0.0,), max_doppler=5.0)"
    )
    mixed = zs.PowerDelayProfile(*TABLE, 1e3, **MIXED)
    assert "dopplers=(None, -300.0, 200.0, None)" in repr(mixed)
    for profile in mixed, zs.EVA(70.0):
        assert from_plain(json.loads(json.dumps(to_plain(profile)))) == profile


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"line_of_sight": True}, "line_of_sight is True: give one of each"),
        ({"line_of_sight": [0, 1, 2, 3]}, "line_of_sight=0 .* True or False"),
        ({"dopplers": [0, 1]}, "4 entries and dopplers has 2"),
        ({"dopplers": [0, 1, np.nan, 3]}, "dopplers=nan"),
        ({"dopplers": [None, 0, 0, -2e3]}, "max_doppler=1000 Hz is below .* 2000 Hz"),
    ],
)
def test_bad_fields(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        zs.PowerDelayProfile(*TABLE, 1e3, **options)


@pytest.mark.parametrize(("name", "spread_ns"), [("EPA", 43), ("EVA", 357), ("ETU", 991)])
def test_lte_profiles_have_their_known_rms_delay_spreads(name, spread_ns):
    profile = getattr(zs, name)(70.0)
    variance = np.cov(profile.delays, aweights=profile.mean_powers, bias=True)
    assert round(1e9 * np.sqrt(variance)) == spread_ns
    assert repr(profile) == f"{name}(precision='single', max_doppler=70.0)"
