"""The waveforms that are spread over OFDM symbols: Zak-OTFS's pilots, and OFDM's prefix."""

from dataclasses import replace
from typing import Any

from zak_sionna.frames.ofdm.layout import OFDMLayout
from zak_sionna.studies.comparison.offers import base
from zak_sionna.studies.comparison.offers.base import Design, Offer
from zak_sionna.studies.comparison.offers.prefix import guard_for, ofdm_grid, prefix_parameters
from zak_sionna.studies.comparison.offers.zak import iterative_offer, papers_offer
from zak_sionna.studies.comparison.terms import Case


def spread_offer(case: Case, link: str, precodes: bool = False) -> Offer:
    grid, parameters = ofdm_grid(case), prefix_parameters(case)
    setup = replace(case.setup, grid=grid)
    pilots = papers_offer(replace(case, setup=setup)) if precodes else iterative_offer(case, grid)
    own = setup.link(link, cyclic_prefix=0.0).frame_config.modem.layout

    def layout_of(prefix: float, window: float) -> OFDMLayout:
        sizes = own.spacing, own.num_subcarriers, own.num_symbols
        return OFDMLayout.without_pilots(*sizes, prefix, 4, window)

    def make(prefix: float, window: float, *values: Any) -> Design:
        design, guard = pilots.make(*values), guard_for(case, layout_of(prefix, window))
        return design._replace(options=design.options + tuple(guard.options.items()))

    def predict(prefix: float, window: float) -> tuple[Any, Any]:
        layout, noise = layout_of(prefix, window), 10 ** (-pilots.sinr_db / 10)
        disturbance = guard_for(case, layout).disturbance
        sinr_db = base.sinr_db(case, noise / case.profile.mean_gain, disturbance, 0)
        duration = len(layout.times) / layout.sampling_frequency
        return sinr_db, pilots.share * grid.occupied_duration / duration

    return Offer.tabulated([*parameters, *pilots.parameters], make, predict, 2)
