"""The figures of "Precoded Zak-OTFS for Per-Carrier Equalization" (arXiv:2507.09894)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from zak_sionna.links.base import PAPER_GRID, Link
from zak_sionna.links.conventional import ConventionalLink
from zak_sionna.links.precoded import PrecodedLink
from zak_sionna.studies.claims import Claim, check_claims, check_predictability
from zak_sionna.studies.paper_channels import RHO_DB, study_channels, write_heat_map, write_papr
from zak_sionna.studies.predictability import study_predictability, write_predictability
from zak_sionna.sweeps.engine import Run, make_point, simulate_points
from zak_sionna.sweeps.files import write_csv
from zak_sionna.sweeps.plots import draw_curves, new_figure, save_figure
from zak_sionna.sweeps.store import claim_folder
from zak_sionna.sweeps.tally import Point, Row, rows_at

QUICK_FRAMES, FULL_FRAMES = 1024, 8192
_DOPPLERS = (0.0, 1e3, 2e3, 3e3, 4e3, 5e3)
_PDRS_DB = {"precoded": range(-30, 11, 5), "conventional": range(-15, 21, 5)}
_STEMS = ("fig1_channel", "fig2_precoded_channel", "papr", "predictability", "claims")


@dataclass(frozen=True)
class Chart:
    stem: str
    title: str
    x: str
    y: str
    points: Sequence[Point]


def _charts(links: Mapping[str, Link]) -> list[Chart]:
    def at(name: str, total_snr_db: float, **settings: Any) -> Point:
        return make_point(name, links[name], total_snr_db=total_snr_db, **settings)

    def at_rho(name: str, pdr_db: float) -> Point:
        # Both systems spend on data what the precoded one does at ρ = E/N0.
        data_share = 1 - 1 / PAPER_GRID.num_carriers
        total_db = RHO_DB + 10 * math.log10(data_share * (1 + 10 ** (pdr_db / 10)))
        return at(name, round(total_db, 9), pdr_db=pdr_db)

    fig3 = [at_rho(name, float(pdr)) for name, pdrs in _PDRS_DB.items() for pdr in pdrs]
    fig4 = [at(name, 20.0, max_doppler=shift) for name in links for shift in _DOPPLERS]
    fig5 = [at(name, 15.4, max_doppler=shift) for name in _PDRS_DB for shift in _DOPPLERS]
    bler = [at(name, float(snr)) for name in _PDRS_DB for snr in range(0, 19, 3)]
    fig5_title = "Fig. 5: total SNR 15.4 dB, QPSK, rate 1/2"
    return [
        Chart("fig3_ser_vs_pdr", "Fig. 3: ρ = 15 dB, 1 kHz", "pdr_db", "ser", fig3),
        Chart("fig4_ser_vs_doppler", "Fig. 4: total SNR 20 dB", "max_doppler", "ser", fig4),
        Chart("fig5_spectral_efficiency", fig5_title, "max_doppler", "spectral_efficiency", fig5),
        Chart(
            "bler_vs_snr",
            "1 kHz, QPSK, rate 1/2; weighted from 21 dB",
            "total_snr_db",
            "bler",
            bler,
        ),
    ]


def _rare_errors(links: Mapping[str, Link], run: Run) -> list[Row]:
    """The BLER by importance sampling, at SNRs where plain Monte Carlo sees too few errors."""
    coded = {name: links[name] for name in _PDRS_DB}
    points = [
        make_point(n, coded[n], total_snr_db=snr) for n in coded for snr in (21.0, 24.0, 27.0)
    ]
    run = replace(run, importance_sampling=True, target_precision=0.15)
    return simulate_points(coded, points, run, plot=False).rows


def reproduce(out: Path, run: Run) -> list[Claim]:
    """Write each figure as PNG and CSV into ``out``, and return the paper's claims."""
    # A coded link counts symbol errors before its decoder, so it also serves the uncoded figures.
    links: dict[str, Link] = {
        "precoded": PrecodedLink(),
        "conventional": ConventionalLink(),
        "precoded, perfect knowledge": PrecodedLink(coderate=None, perfect_csi=True),
        "conventional, perfect knowledge": ConventionalLink(coderate=None, perfect_csi=True),
    }
    charts = _charts(links)
    stems = [*_STEMS, *(chart.stem for chart in charts)]
    claim_folder(out, [f"{stem}.{suffix}" for stem in stems for suffix in ("png", "csv")])
    points = [point for chart in charts for point in chart.points]
    results = simulate_points(links, points, replace(run, out=out), plot=False)
    tables = [rows_at(results.rows, chart.points) for chart in charts]
    tables[-1] += _rare_errors(links, replace(run, out=out / "weighted"))
    for chart, rows in zip(charts, tables, strict=True):
        figure, (axes,) = new_figure()
        draw_curves(axes, rows, chart.x, chart.y)
        axes.set_title(chart.title)
        save_figure(figure, out / f"{chart.stem}.png")
        write_csv(out / f"{chart.stem}.csv", rows)

    study = study_channels(min(max(run.frames, 128), FULL_FRAMES), run.seed)
    channel, precoded_channel, papr, predictability, claims_stem = (out / stem for stem in _STEMS)
    write_heat_map(study.h, "Fig. 1: |h[k, l]|², 1 kHz", channel)
    write_heat_map(study.h_a, "Fig. 2: |h_a[k, l]|², ρ = 15 dB", precoded_channel)
    write_papr(study.papr_db, papr)
    predicted = study_predictability(run.seed)
    write_predictability(predicted, predictability)
    claims = check_claims(tables[0], tables[1], tables[2], study) + check_predictability(predicted)
    write_csv(claims_stem.with_suffix(".csv"), [claim._asdict() for claim in claims])
    return claims
