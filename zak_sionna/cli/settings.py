"""From the options to the arguments of links, sequences and sweeps.

What can be checked without TensorFlow is checked before that is loaded.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.cli.flags import OF_A_GRID
from zak_sionna.cli.options import Options, spelled
from zak_sionna.links.catalog import PUSCH, SIMULATED, slot_config
from zak_sionna.sweeps.limits import check_mcs

if TYPE_CHECKING:
    from zak_sionna.studies.setup import Setup

Arguments = dict[str, Any]

ANTENNA_FLAGS = {"num_tx_ant": "tx_antennas", "num_rx_ant": "rx_antennas", "num_users": "users"}
OF_SOME_LINKS = tuple(
    {name: 0 for x in SIMULATED.values() for name in x.options if name != "uplink"}
)
_SPEED_OF_LIGHT = 299_792_458.0
_NOT_FOR_PUSCH = ("modulation", "coderate", "uncoded", "synchronize")
_PRBS, _SPACINGS = 4, [15e3 * 2**mu for mu in range(7)]
_DOWNLINK = Antennas(num_tx_ant=2)


def antennas_of(options: Options) -> Antennas:
    """One antenna at each end is no array, whether stated or not."""
    if options.rx_antennas and options.users:
        raise ValueError(
            f"--users {options.users} with --rx-antennas {options.rx_antennas} is not supported, "
            "since a user has one antenna: give --users for a downlink, or --rx-antennas for an "
            "uplink."
        )
    # A single receiving antenna that is stated still makes it an uplink.
    is_uplink = options.rx_antennas and (options.tx_antennas or 1) > 1
    counts = options.given(**ANTENNA_FLAGS)
    return Antennas(**{key: count for key, count in counts.items() if is_uplink or count > 1})


def doppler_shifts(options: Options) -> list[float]:
    """Those asked for. With none, the channel decides."""
    options.exclude("max_doppler", "speed")
    for name in "speed", "phase_noise":
        options.require(name, "carrier_frequency")
    options.require("carrier_frequency", "speed", "phase_noise")
    if (carrier := options.carrier_frequency) is not None:
        checks.number("--carrier-frequency", carrier, 1e6, unit="hertz or with a unit: 3.5GHz")
    shifts = options.max_doppler or [v * carrier / _SPEED_OF_LIGHT for v in options.speed or ()]
    return [checks.number("--max-doppler", shift, 0, unit="hertz") for shift in shifts]


def setup_of(options: Options) -> Callable[[Sequence[float], float | None], "Setup"]:
    """The function returned needs TensorFlow. It takes the Doppler shifts and a delay spread."""
    antennas, rolloffs, profile = antennas_of(options), options.rolloff, options.profile
    if rolloffs and len(rolloffs) > 2:
        raise ValueError(f"{options.as_typed('rolloff')} has too many values: give one or two.")
    if profile is not None and not profile.is_file():
        raise FileNotFoundError(f"--profile {str(profile)!r} is not a file: check the path.")
    slot = _slot_of(options)

    def build(shifts: Sequence[float], delay_spread: float | None) -> "Setup":
        from zak_sionna.dd.grid import DDGrid
        from zak_sionna.frames.nr.slot import PUSCH as Waveform
        from zak_sionna.studies.setup import Setup, named_channel, named_pulse

        pulse = named_pulse(options.pulse, rolloffs and (rolloffs[0], rolloffs[-1]))
        channel = named_channel(options.channel, delay_spread, profile, shifts)
        if offsets := options.given("delay_offset", "doppler_offset"):
            channel = replace(channel, **offsets)
        if slot is not None:
            return Setup(Waveform.of(slot_config(*slot)).grid, channel, antennas)
        m, n = options.grid
        return Setup(DDGrid(m, n, options.doppler_period, pulse), channel, antennas)

    return build


def _slot_of(options: Options) -> tuple[int, float] | None:
    """The PRBs and the subcarrier spacing, if an NR slot takes the place of the grid."""
    if options.prbs is None and PUSCH not in (options.link or ()):
        return None
    for name in (name for name in OF_A_GRID if not options.is_default(name)):
        raise ValueError(
            f"{options.as_typed(name)} has no effect in an NR slot: give --prbs and "
            "--subcarrier-spacing."
        )
    if (spacing := options.subcarrier_spacing or _SPACINGS[1]) not in _SPACINGS:
        raise ValueError(
            f"{options.as_typed('subcarrier_spacing')} is not one of NR's: give 15kHz, 30kHz, "
            "60kHz, 120kHz, 240kHz, 480kHz or 960kHz."
        )
    return options.prbs or _PRBS, spacing


def link_arguments(options: Options, antennas: Antennas) -> dict[str, Arguments]:
    """By name, each link's modulation and code, and those options that its entry names."""
    names = [checks.choice("--link", name, SIMULATED) for name in options.link or ["precoded"]]
    able = [name for name, entry in SIMULATED.items() if entry.serves(antennas)]
    for name in set(names) - set(able):
        flags = " ".join(f"{spelled(ANTENNA_FLAGS[k])} {x}" for k, x in antennas.arguments.items())
        raise ValueError(f"--link {name} does not support {flags}: choose {' or '.join(able)}.")
    for name in options.given(*_NOT_FOR_PUSCH) if PUSCH in names else ():
        raise ValueError(
            f"--link pusch does not support {options.as_typed(name)}, since NR sets its codes and "
            "has no preamble: leave it out, and choose an --mcs."
        )
    stated = options.given(*(name for name in OF_SOME_LINKS if name != "csit")) | _csit(options)
    if slot := _slot_of(options):  # its grid has the spacing, and a link over OFDM keeps to that
        stated.pop("subcarrier_spacing", None)
    taken = {name: entry.options_with(antennas) for name, entry in SIMULATED.items()}
    for key in (key for key in stated if not any(key in taken[name] for name in names)):
        takers = [
            name + " with --tx-antennas" * (key not in taken[name])
            for name, entry in SIMULATED.items()
            if key in entry.options_with(_DOWNLINK)
        ]
        raise ValueError(
            f"{options.as_typed(key)} applies only to --link {' or '.join(takers)}: add such a "
            "link, or leave it out."
        )
    options.exclude("uncoded", "coderate")
    common = options.given("coderate", "perfect_csi", "oversampling", "synchronize")
    common |= options.given(num_bits_per_symbol="modulation")
    common |= {"coderate": None} if options.uncoded else {}
    stated |= options.given("subcarrier_spacing")
    own = {x: common | {k: v for k, v in stated.items() if k in taken[x]} for x in names}
    options.exclude("transport_block", "uncoded")
    is_usual = slot and not options.uncoded
    if is_usual if options.transport_block is None else options.transport_block:
        own |= {name: own[name] | {"transport_block": True} for name in names if name != PUSCH}
    return own


def _csit(options: Options) -> Arguments:
    """That of the link itself. In TDD it is the sequence's."""
    csit = checks.choice(
        "--csit", options.csit or "perfect", ("perfect", "stale", "predicted", "tdd")
    )
    uplink = options.given("lead_time", energy_db="uplink_energy_db")
    uplink |= options.given(num_frames="uplink_frames") if csit != "tdd" else {}
    if csit in ("stale", "predicted"):
        if csit == "stale" and options.uplink_frames is not None:
            typed = options.as_typed("uplink_frames")
            checks.warn(f"{typed} has no effect: --csit stale uses the last frame alone.")
        return {"csit": csit, "uplink": uplink}
    if uplink:
        raise ValueError(f"There is no uplink pilot for {uplink}: give --csit stale or predicted.")
    return {}


def impairments(options: Options) -> Arguments:
    """They need TensorFlow. A link is built for the largest offset."""
    from zak_sionna.layers.impairments.adc import ADC
    from zak_sionna.layers.impairments.amplifiers import RappAmplifier
    from zak_sionna.layers.impairments.oscillators import FrequencyOffset, PhaseNoise

    received: list[Any] = []
    if options.frequency_offset:
        received.append(FrequencyOffset(max(options.frequency_offset, key=abs)))
    if options.phase_noise:
        received.append(PhaseNoise(options.carrier_frequency))
    if options.adc_bits is not None:
        received.append(ADC(options.adc_bits))
    sent = (RappAmplifier(options.backoff_db[0]),) if options.backoff_db else ()
    return {"tx_impairments": sent, "rx_impairments": tuple(received)}


def mcs_axis(options: Options) -> Arguments:
    """As arguments of ``sweep``."""
    options.exclude("mcs", "modulation", "coderate", "uncoded")
    options.require("mcs_table", "mcs", "link_adaptation")
    table = 1 if options.mcs_table is None else options.mcs_table
    return {"mcs": check_mcs(options.mcs, table), "mcs_table": table} if options.mcs else {}


def sequence_arguments(options: Options) -> Arguments:
    """Those of ``FrameSequence``, and none for lone frames."""
    options.exclude("link_adaptation", "modulation", "coderate")
    own = options.given("link_adaptation", "combining", "feedback_delay")
    own |= options.given(max_transmissions="harq", num_frames="sequence_length")
    if options.link_adaptation:
        own |= options.given("target_bler", "mcs_table", *["csit"] * (options.csit == "perfect"))
    if options.csit == "tdd":
        return own | options.given("csit", "reciprocity_error", num_uplink_frames="uplink_frames")
    if options.reciprocity_error is not None:
        typed = options.as_typed("reciprocity_error")
        raise ValueError(f"{typed} has no effect without --csit tdd: give both.")
    return own


def in_sequence(link: Any, sequence: Arguments) -> Any:
    from zak_sionna.sweeps.sequences.sequence import FrameSequence

    return FrameSequence(link, **sequence) if sequence else link
