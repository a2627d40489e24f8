"""A user's pulse, with the three documented methods alone."""

from dataclasses import dataclass

import pytest

import zak_sionna as zs


@dataclass(frozen=True)
class Like(zs.Pulse):
    inner: zs.Pulse
    in_spectrum: float = 1.0
    in_ambiguity: float = 1.0

    def spectrum(self, axis, u):
        return self.in_spectrum * self.inner.spectrum(axis, u)

    def spectrum_edge(self, axis):
        return self.inner.spectrum_edge(axis)

    def ambiguity(self, axis, d, f):
        return self.in_ambiguity * self.inner.ambiguity(axis, d, f)


@pytest.mark.parametrize("pulse", [zs.RRCPulse(0.5, 0.5), zs.RRCPulse(0.3, 0.1), zs.SincPulse()])
def test_it_is_charged_up_to_its_edge(pulse):
    own, ours = (zs.PrecodedLink(zs.DDGrid(18, 18, pulse=x)) for x in (Like(pulse), pulse))
    assert own.spectral_efficiency(0.0) == pytest.approx(ours.spectral_efficiency(0.0))


def test_orthonormality_is_measured():
    assert Like(zs.RRCPulse(0.5, 0.013)).orthonormal
    assert Like(zs.SincPulse()).orthonormal
    assert not Like(zs.GaussianSincPulse(0.01)).orthonormal

    class Claims(Like):
        orthonormal = True

    with pytest.raises(ValueError, match="states orthonormal=True, but its carriers overlap"):
        zs.DDGrid(8, 8, pulse=Claims(zs.GaussianPulse()))


@pytest.mark.parametrize(
    ("scales", "message"),
    [
        ((1.1, 1.0), "energy of 1.21 along delay, by its spectrum"),
        ((1.0, 0.5), "energy of 0.5 along delay, by its ambiguity"),
        ((float("nan"), 1.0), "energy of nan"),
    ],
)
def test_a_pulse_without_unit_energy_is_refused(scales, message):
    with pytest.raises(ValueError, match=message):
        zs.DDGrid(8, 8, pulse=Like(zs.RRCPulse(), *scales))


def test_a_narrower_gaussian_pays_for_its_wider_spectrum():
    assert zs.GaussianPulse().excess("delay") == zs.GaussianSincPulse().excess("doppler") == 0
    assert zs.GaussianPulse(4 * 1.584).excess("delay") == pytest.approx(1, abs=1e-3)
    assert zs.GaussianSincPulse(1.0).excess("doppler") > 0.2
