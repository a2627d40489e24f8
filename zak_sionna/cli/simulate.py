"""``simulate``: any links at any points."""

import json

from zak_sionna.cli import settings
from zak_sionna.cli.console import print_rows, print_snrs, simulating
from zak_sionna.cli.flags import FLAGS
from zak_sionna.cli.options import Options, command
from zak_sionna.sweeps.limits import check_budget, check_target_bler

_FRAMES, _SEQUENCES, _SNR_DB = 1000, 64, 15.4
_LENGTH = 100  # as in FrameSequence, whose import would load TensorFlow before flags are checked
_OF_A_SWEEP = (
    *("total_snr_db", "ebno_db", "pdr_db", "backoff_db", "frequency_offset", "target_errors"),
    *("target_precision", "importance_sampling", "seed", "batch_size", "out", "scheduler"),
)


@command(FLAGS | {"frames": FLAGS["frames"]._replace(default="1000, or 64 sequences")})
def simulate(options: Options) -> None:
    """Simulate links at every combination of the points given.

    A LIST is like -5,0,5 or 0,500,1kHz, and may hold ranges start:stop:step. HZ and TIME are in
    hertz and seconds, or carry a unit, as in 30kHz and 300ns. For example:

    zak-sionna simulate --link precoded --link ofdm --total-snr-db 0:18:3
    """
    options.exclude("total_snr_db", "ebno_db")
    options.exclude("low_papr", "pdr_db")
    sequence, frames = settings.sequence_arguments(options), options.frames
    if frames is None:
        frames = _SEQUENCES * sequence.get("num_frames", _LENGTH) if sequence else _FRAMES
    is_weighted = bool(options.importance_sampling)
    check_budget(frames, options.target_errors, options.target_precision, is_weighted)
    run = options.given(*_OF_A_SWEEP) | settings.mcs_axis(options)
    if (target := None if options.link_adaptation else options.target_bler) is not None:
        run["target_bler"] = check_target_bler(target, frames, is_weighted)
    elif options.ebno_db is None:
        run.setdefault("total_snr_db", _SNR_DB)
    build, shifts = settings.setup_of(options), settings.doppler_shifts(options)
    requested = settings.link_arguments(options, settings.antennas_of(options))
    with simulating() as progress:
        from zak_sionna.sweeps.sweep import sweep

        setup, hardware = build(shifts, options.delay_spread), settings.impairments(options)
        links = {name: setup.link(name, **own, **hardware) for name, own in requested.items()}
        swept = {name: settings.in_sequence(link, sequence) for name, link in links.items()}
        run["max_doppler"] = shifts or setup.channel.max_doppler
        results = sweep(swept, frames=frames, progress=progress, **run)
    found = target and results.snr_at(target)
    if options.json:
        print(json.dumps(found or results.rows, indent=1))
        return
    print_rows(results.rows)
    if found:
        print_snrs(found)
