"""The claims in the paper's text, each beside what was measured and a verdict from the data.

The paper's words are turned into numbers here, once, and each claim states the number used.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import mstats, norm

from zak_sionna.studies.paper_channels import ChannelStudy
from zak_sionna.studies.predictability import PLAIN, TWISTED, ZAK
from zak_sionna.sweeps.statistics import CONFIDENCE, Estimate, mean_interval
from zak_sionna.sweeps.tally import Row

AGREES, DIFFERS, UNCLEAR = "agrees", "differs", "inconclusive"


class Claim(NamedTuple):
    claim: str
    measured: str
    verdict: str


def verdict(measured: Estimate, low: float = -math.inf, high: float = math.inf) -> str:
    """Whether the measured interval lies within the claimed range, outside it, or across it."""
    if low <= measured.low and measured.high <= high:
        return AGREES
    return DIFFERS if measured.high < low or measured.low > high else UNCLEAR


def _claim(text: str, measured: Estimate, form: str, **claimed: float) -> Claim:
    value, low, high = (form.format(part) for part in measured[:3])
    return Claim(text, f"{value} ({low} to {high})", verdict(measured, **claimed))


def _rate(row: Row, name: str) -> Estimate:
    return Estimate(row[name], row[f"{name}_low"], row[f"{name}_high"])


def _ratio(top: Estimate, bottom: Estimate) -> Estimate:
    """Its interval is the widest that the two intervals allow."""
    high = top.high / bottom.low if bottom.low else math.inf
    return Estimate(
        top.value / bottom.value if bottom.value else math.inf, top.low / bottom.high, high
    )


def _of(rows: Sequence[Row], link: str) -> list[Row]:
    return [row for row in rows if row["link"] == link]


def _best_pdr(rows: Sequence[Row]) -> Estimate:
    """The PDR of least SER, and the span of those whose intervals reach down to that one's."""
    best = min(rows, key=lambda row: row["ser"])
    rivals = [row["pdr_db"] for row in rows if row["ser_low"] <= best["ser_high"]]
    return Estimate(best["pdr_db"], min(rivals), max(rivals))


def _optimum(text: str, measured: Estimate, claimed: float) -> Claim:
    """All PDRs meet the same channels, so the best of them is surer than its interval shows."""
    claim = _claim(text, measured, "{:g} dB", low=claimed, high=claimed)
    return claim._replace(verdict=AGREES) if measured.value == claimed else claim


def _pdr_claims(rows: Sequence[Row]) -> list[Claim]:
    curves = {link: _of(rows, link) for link in ("precoded", "conventional")}
    precoded, conventional = map(_best_pdr, curves.values())
    gap = Estimate(
        conventional.value - precoded.value,
        conventional.low - precoded.high,
        conventional.high - precoded.low,
    )
    rises = [
        _ratio(_rate(end, "ser"), _rate(min(curve, key=lambda row: row["ser"]), "ser"))
        for curve in curves.values()
        for end in (curve[0], curve[-1])
    ]
    return [
        _claim(
            "SER against PDR is U-shaped: each end above the minimum", min(rises), "{:.1f}×", low=1
        ),
        _optimum("The best PDR is −10 dB when precoded", precoded, -10),
        _optimum("The best PDR is 0 dB when conventional", conventional, 0),
        _optimum("Precoding lowers the best PDR by 10 dB", gap, 10),
    ]


def _estimation_claim(rows: Sequence[Row]) -> Claim:
    pairs = zip(_of(rows, "precoded"), _of(rows, "precoded, perfect knowledge"), strict=True)
    ratios = [
        _ratio(_rate(estimated, "ser"), _rate(perfect, "ser")) for estimated, perfect in pairs
    ]
    worst = Estimate(*(max(part) for part in zip(*ratios, strict=True)))
    text = "One pilot gives almost the SER of perfect CSI: within 1.5× at every Doppler"
    return _claim(text, worst, "{:.2f}×", high=1.5)


def _efficiency_claims(rows: Sequence[Row]) -> list[Claim]:
    pairs = zip(_of(rows, "precoded"), _of(rows, "conventional"), strict=True)
    ratios = [_ratio(*(_rate(row, "spectral_efficiency") for row in pair)) for pair in pairs]
    higher = "Spectral efficiency is significantly higher up to 5 kHz: at least 1.2× throughout"
    double = "It is almost double at 5 kHz: at least 1.8×"
    return [
        _claim(higher, min(ratios), "{:.2f}×", low=1.2),
        _claim(double, ratios[-1], "{:.2f}×", low=1.8),
    ]


def _channel_claims(study: ChannelStudy) -> list[Claim]:
    localised = "Almost all the energy of h_a is at the origin: at least 90 % on average"
    unit = "The received energy of a precoded symbol is E: within 10 %"
    same_papr = "Precoding leaves the PAPR unchanged: within 0.5 dB at the 90th percentile"
    pair = study.papr_db["precoded"], study.papr_db["not precoded"]
    change = float(np.quantile(pair[0], 0.9) - np.quantile(pair[1], 0.9))
    standard_error = math.hypot(*(mstats.mjci(values, [0.9])[0] for values in pair))
    margin = float(norm.ppf((1 + CONFIDENCE) / 2) * standard_error)
    papr = Estimate(change, change - margin, change + margin)
    return [
        _claim(localised, mean_interval(study.share_at_origin), "{:.1%}", low=0.9),
        _claim(unit, mean_interval(study.energy), "{:.2f} E", low=0.9, high=1.1),
        _claim(same_papr, papr, "{:+.2f} dB", low=-0.5, high=0.5),
    ]


def check_predictability(rows: Sequence[Row]) -> list[Claim]:
    """At the paper's Doppler shifts. MC-OTFS gets the better of its two rules."""

    def worst(link: str) -> Estimate:
        return max(_rate(row, "nmse_db") for row in _of(rows, link) if row["max_doppler"] <= 5e3)

    zak = "One pilot predicts each carrier's response in Zak-OTFS: error below −20 dB up to 5 kHz"
    otfs = "It does not in MC-OTFS: error above −20 dB somewhere up to 5 kHz"
    return [
        _claim(zak, worst(ZAK), "{:.1f} dB", high=-20),
        _claim(otfs, min(worst(TWISTED), worst(PLAIN)), "{:.1f} dB", low=-20),
    ]


def check_claims(
    against_pdr: Sequence[Row],
    against_doppler: Sequence[Row],
    efficiency: Sequence[Row],
    study: ChannelStudy,
) -> list[Claim]:
    """The rows are those of the paper's Figs. 3, 4 and 5, each link's in increasing order."""
    return [
        *_pdr_claims(against_pdr),
        _estimation_claim(against_doppler),
        *_efficiency_claims(efficiency),
        *_channel_claims(study),
    ]
