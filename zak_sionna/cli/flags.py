"""Each flag once: its topic in the help, how it is read, and what it means."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from zak_sionna.arguments import checks
from zak_sionna.cli import quantities as read
from zak_sionna.links.catalog import SIMULATED


class Kind(NamedTuple):
    """``metavar`` stands for what is typed. ``parse`` gets the flag and the value of that type."""

    metavar: str
    type: Any = str
    parse: Callable[[str, Any], Any] = lambda _, value: value


class Flag(NamedTuple):
    """``default`` says in words what holds without it, and ``value`` is then read in its place."""

    kind: Kind
    text: str
    default: str | None = None
    value: Any = None
    topic: str = ""


def _one(metavar: str, units: read.Units) -> Kind:
    return Kind(metavar, parse=partial(read.quantity, units=units))


def _several(units: read.Units) -> Kind:
    return Kind("LIST", parse=partial(read.quantities, units=units))


def _pair(metavar: str, example: str) -> Kind:
    return Kind(metavar, parse=partial(read.pair, example=example))


def _pilots(flag: str, text: str) -> object:
    is_spread = text.strip().lower() == "spread"
    return "spread" if is_spread else read.pair(flag, text, "3x5, or the word spread")


def _names(_: str, items: list[str]) -> list[str]:
    return [*dict.fromkeys(name.strip().lower() for item in items for name in item.split(","))]


def under(topic: str, **flags: Flag) -> dict[str, Flag]:
    return {name: flag._replace(topic=topic) for name, flag in flags.items()}


HZ, TIME, SHARE = _one("HZ", read.HERTZ), _one("TIME", read.SECONDS), _one("SHARE", read.SHARE)
DB, DBS, HZS = _one("DB", read.DECIBELS), _several(read.DECIBELS), _several(read.HERTZ)
TIMES, NAME = _several(read.SECONDS), Kind("NAME", parse=lambda _, text: text.lower())
NAMES, FILE, FOLDER = Kind("NAME", list[str], _names), Kind("FILE", Path), Kind("FOLDER", Path)
N, COUNT = Kind("N", int), Kind("N", int, partial(checks.integer, low=1))
SWITCH, ON_OR_OFF = Kind("", bool, lambda _, is_on: is_on or None), Kind("", bool | None)

FLAGS = {
    **under(
        "Link",
        link=Flag(NAMES, f"One of {', '.join(SIMULATED)}. Repeat it for more.", "precoded"),
        modulation=Flag(
            Kind("NAME", parse=read.bits_per_symbol),
            "One of bpsk, qpsk (or 4qam), 16qam, 64qam and 256qam.",
            "qpsk",
        ),
        coderate=Flag(
            Kind("RATE", parse=read.code_rate), "The 5G LDPC code's rate, from 0.02 to 0.95.", "1/2"
        ),
        uncoded=Flag(SWITCH, "Leave the code out."),
        transport_block=Flag(
            ON_OR_OFF, "Code each frame as an NR transport block, with its CRCs.", "in an NR slot"
        ),
    ),
    **under(
        "Pilots and receiver",
        perfect_csi=Flag(SWITCH, "Give the receiver perfect channel state information (CSI)."),
        guard_width=Flag(
            N, "The delay rows of the conventional link's guard strip.", "what the channel needs"
        ),
        doppler_taps=Flag(
            N, "The Doppler bins that the conventional link reads off to either side.", "all"
        ),
        pilots=Flag(
            Kind("KxL|spread", parse=_pilots),
            "A turbo link's guard in delay by Doppler bins, or a spread pilot.",
            "what suits the channel",
        ),
        iterations=Flag(COUNT, "The maximum number of turbo iterations.", "4, and 1 for ofdm"),
        estimator=Flag(
            NAME,
            "The turbo receiver's channel estimator: lmmse, or sbl to learn the paths.",
            "lmmse",
        ),
        subcarriers=Flag(COUNT, "The subcarriers of cp-free-ofdm.", "one for each delay bin"),
    ),
    **under(
        "Points",
        total_snr_db=Flag(
            DBS, "A frame's energy, pilot and data, over that of the noise on its carriers.", "15.4"
        ),
        ebno_db=Flag(DBS, "Eb/N0 in place of the total SNR. It counts the pilots' energy too."),
        max_doppler=Flag(HZS, "The maximum Doppler shift.", "1kHz, or what a profile states"),
        speed=Flag(_several(read.SPEED), "The speed in m/s or km/h, in place of --max-doppler."),
        carrier_frequency=Flag(HZ, "The carrier frequency, for --speed and --phase-noise."),
        pdr_db=Flag(
            DBS,
            "The pilot-to-data ratio: the pilot's energy over that of all the data.",
            "-10 precoded, 0 conventional; iterative chooses",
        ),
        mcs=Flag(
            _several(read.PLAIN), "NR's MCS indices, in place of --modulation and --coderate."
        ),
        mcs_table=Flag(N, "Their PDSCH table: 1 up to 64-QAM, 2 up to 256-QAM.", "1"),
        target_bler=Flag(SHARE, "Find the SNR at which each curve has this BLER, such as 10%."),
    ),
    **under(
        "Channel",
        channel=Flag(
            NAME,
            "The channel model: veh-a, epa, eva, etu, tdl-a to tdl-e, cdl-a to cdl-e, or "
            "ntn-tdl-a to ntn-tdl-d.",
            "veh-a",
        ),
        delay_spread=Flag(
            TIME,
            "The RMS delay spread of a named channel, or of a profile with normalised delays.",
            "its own; 300ns for TDL and CDL",
        ),
        profile=Flag(FILE, 'A table of paths, with a header such as "delay (us), power (dB)".'),
        delay_offset=Flag(TIME, "A delay that all paths share.", "0"),
        doppler_offset=Flag(HZ, "A Doppler shift that all paths share.", "0"),
        synchronize=Flag(SWITCH, "Find each frame and its offsets from a preamble."),
    ),
    **under(
        "Grid",
        grid=Flag(_pair("MxN", "18x18"), "The number of delay and of Doppler bins.", value="18x18"),
        doppler_period=Flag(HZ, "The Doppler period; M times it is the bandwidth.", value="30kHz"),
        pulse=Flag(NAME, "The pulse shape: rrc, sinc, gaussian or gaussian-sinc.", value="rrc"),
        rolloff=Flag(
            _several(read.PLAIN)._replace(metavar="X[,Y]"),
            "The rrc pulse's roll-off, or that in delay and that in Doppler.",
            "0.2",
        ),
    ),
    **under(
        "Antennas",
        tx_antennas=Flag(
            COUNT,
            "The transmit antennas. They precode, or with --rx-antennas send a stream each.",
            "1",
        ),
        rx_antennas=Flag(COUNT, "The antennas of one MIMO receiver.", "1"),
        users=Flag(COUNT, "The single-antenna users of a multi-user MIMO downlink.", "1"),
    ),
    **under(
        "Channel state information at the transmitter (CSIT)",
        csit=Flag(
            NAME,
            "One of perfect, stale (from the last uplink pilot), predicted (from several) and tdd "
            "(from the uplink's data frames).",
            "perfect if the link precodes",
        ),
        uplink_frames=Flag(N, "The uplink frames to predict from.", "4, 8 in tdd"),
        reciprocity_error=Flag(SHARE, "In tdd, each antenna's RMS gain error.", "0"),
        uplink_energy_db=Flag(DB, "Each uplink frame's energy over a data frame's.", "0"),
        lead_time=Flag(TIME, "The time from the last uplink frame to the downlink's.", "one frame"),
    ),
    **under(
        "Frames in sequence",
        link_adaptation=Flag(SWITCH, "Choose each MCS, and hold --target-bler, or 10%."),
        harq=Flag(COUNT, "Send a block up to this many times.", "1"),
        combining=Flag(NAME, "Either incremental or chase.", "incremental"),
        feedback_delay=Flag(COUNT, "The frames that feedback takes.", "4"),
        sequence_length=Flag(COUNT, "The frames counted over one channel.", "100"),
    ),
    **under(
        "OFDM",
        subcarrier_spacing=Flag(HZ, "The subcarrier spacing.", "the Doppler period or more"),
        pilot_spacing=Flag(
            _pair("TxF", "2x6"), "A pilot every T symbols and F subcarriers.", "2x6 or denser"
        ),
        interpolation=Flag(NAME, "How to estimate between pilots: linear or lmmse.", "lmmse"),
        pilot_boost_db=Flag(DB, "A pilot's power over a data symbol's.", "0"),
        interleave=Flag(
            ON_OR_OFF, "Spread each code block over the frame.", "if there are several"
        ),
    ),
    **under(
        "NR slot",
        prbs=Flag(
            Kind("N", int, partial(checks.integer, low=1, high=275)),
            "Give every link the band and the time of a slot of this many physical resource "
            "blocks, at --subcarrier-spacing or 30kHz.",
            "4 with --link pusch",
        ),
        dmrs_symbols=Flag(
            Kind("N", int, partial(checks.integer, low=1, high=4)),
            "The symbols of pusch that hold reference signals.",
            "2, or more for the highest Doppler shift",
        ),
        receiver=Flag(NAME, "Give pusch Sionna's own receiver: sionna.", "the turbo receiver"),
    ),
    **under(
        "Prefix and spectrum of the waveforms over OFDM",
        cyclic_prefix=Flag(TIME, "The cyclic prefix.", "what the channel needs"),
        window_length=Flag(TIME, "The time in which one symbol fades into the next.", "0"),
        guard_band=Flag(SHARE, "The guard band's share of the bandwidth.", "10%"),
        stopband_attenuation_db=Flag(DB, "A transmit filter's, in the adjacent channels.", "0"),
    ),
    **under(
        "Hardware",
        oversampling=Flag(
            N, "Run on the waveform, at N times the bandwidth.", "4 with an impairment"
        ),
        backoff_db=Flag(DBS, "Add a Rapp amplifier with this input back-off."),
        frequency_offset=Flag(HZS, "Add a carrier frequency offset at the receiver."),
        phase_noise=Flag(SWITCH, "Add the phase noise of TR 38.803 at the receiver."),
        adc_bits=Flag(N, "Add an ADC with this resolution."),
        pulse_span=Flag(N, "Cut the pulse of Zak-OTFS to this many delay bins."),
        low_papr=Flag(
            ON_OR_OFF,
            "Spread or weaken a pilot that would set the peak power.",
            "with an amplifier",
        ),
    ),
    **under(
        "Run",
        frames=Flag(N, "The frames at each point, at most. A higher number extends a stored run."),
        target_errors=Flag(N, "Stop a point at this many block errors."),
        seed=Flag(N, "The random seed. The same seed gives the same counts.", value=1),
        batch_size=Flag(N, "The frames to simulate at a time.", "what fits in memory"),
        out=Flag(FOLDER, "Store and plot the results here, and resume from them."),
        scheduler=Flag(Kind("ADDRESS"), "Run on the workers of this Dask scheduler."),
        json=Flag(
            SWITCH, "Print a JSON list: a row for each point, or with --target-bler each curve."
        ),
    ),
    **under(
        "Rare errors",
        importance_sampling=Flag(
            SWITCH, "Draw mostly deep fades, and weigh each frame so that the rates stay unbiased."
        ),
        target_precision=Flag(SHARE, "Stop a point once its error rate is known to this share."),
    ),
}
QUICK = under("Run", quick=Flag(SWITCH, "Do a shorter run, for a first look."))
OF_A_GRID = ("grid", "doppler_period", "pulse", "rolloff")


def shared(*names: str, **values: Any) -> dict[str, Flag]:
    """Flags of ``simulate`` for another command. It may give some a value of its own."""
    own = {name: FLAGS[name]._replace(value=value) for name, value in values.items()}
    return {name: FLAGS[name] for name in names} | own
