"""OFDM with settings that `compare` does not find, on its terms: Veh-A at 15.4 dB."""

import zak_sionna as zs
from zak_sionna.studies.comparison.terms import grids_like, in_band_snr_db, total_snr_db_of

PAPER_GRID = zs.DDGrid(18, 18)
# The maximum Doppler shift, the subcarriers, the pilots' spacing, and the cyclic prefix.
SETTINGS = [
    (5e3, 14, (3, 7), 0.74e-6),
    (8e3, 11, (2, 5), 0.7e-6),
    (10e3, 10, (2, 5), None),
    (10e3, 10, (2, 5), 0.7e-6),
]

if __name__ == "__main__":
    grid = grids_like(PAPER_GRID)[0]
    for shift, count, pilot_spacing, prefix in SETTINGS:
        link = zs.OFDMLink(
            grid,
            zs.VehicularA(shift),
            num_bits_per_symbol=4,
            coderate=553 / 1024,
            subcarrier_spacing=grid.bandwidth / count,
            pilot_spacing=pilot_spacing,
            cyclic_prefix=prefix,
            guard_band=1 / 11,
            num_iter=4,
            pilot_boost_db=3.0,
        )
        snr_db = total_snr_db_of(link, in_band_snr_db(PAPER_GRID, 15.4))
        (row,) = zs.sweep({"ofdm": link}, total_snr_db=snr_db, frames=4096, seed=2).rows
        value, low, high = (row[f"spectral_efficiency{end}"] for end in ("", "_low", "_high"))
        print(
            f"{shift:g} Hz, B/{count}, pilots {pilot_spacing}, prefix {link.cyclic_prefix:.2g} s: "
            f"{value:.2f} ({low:.2f} to {high:.2f}) bit/s/Hz at a BLER of {row['bler']:.2f}",
            flush=True,
        )
