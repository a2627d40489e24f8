import json
from importlib.resources import files

import numpy as np
import pytest
from sionna.phy import SPEED_OF_LIGHT
from sionna.phy.channel.tr38901 import TDL, models

from zak_sionna import PowerDelayProfile, read_profile

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "delay (us),power (dB)\n0,0\n0.31,-1\n2.51,-20.5\n"
EXPECTED = PowerDelayProfile([0, 0.31e-6, 2.51e-6], [0, -1, -20.5], 100.0, precision="single")
MICRO = CLEAN.replace("us", "µs")

SAME = {
    "clean": CLEAN.encode(),
    "byte-order mark": MICRO.encode("utf-8-sig"),
    "utf-16": MICRO.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": MICRO.encode("utf-16-be"),
    "windows": MICRO.encode("cp1252"),
    "dos": MICRO.encode("cp850"),
    "japanese": CLEAN.replace("us", "μs").encode("cp932"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "quoted commas": b'"delay (us)","power (dB)"\n0,0\n"0,31",-1\n"2,51","-20,5"\n',
    "title and gaps": ("Power delay profile, 2024\n\n" + CLEAN.replace("\n", "\n,\n")).encode(),
    "unicode minus": CLEAN.replace("-", "−").encode(),
    "upper case": MICRO.upper().encode(),
    "other columns": b"Path,Power_dB,Delay [ns],Note\n1,0,0,direct\n2,-1,310,\n3,-20.5,2510,\n",
    "typed": b"# delay (s)  power (dB)\n0   0\n3.1e-7  -1\n# weak\n2.51E-6  -20.5",
    "units on a line of their own": CLEAN.replace(" (us),power (dB)", ",power\nus,dB").encode(),
    "a remark in another order": CLEAN.replace("\n", "\n# power in dB, delay in us\n", 1).encode(),
    "a two-line note": b'delay (us),power (dB),note\n0,0,"a, ""b""\r\nc"\n.31,-1,\n2.51,-20.5,',
    "a heading over two lines": CLEAN.replace("delay (us)", '"delay\n(us)"').encode(),
    "ditto marks": b'delay (us),power (dB),note\n0,0,wall\n0.31,-1,"\n2.51,-20.5,"\n',
    "a fence": f"# Delay and power\n\nOf 2 May:\n```csv\n{CLEAN}```\nSee TS 36.104 too.".encode(),
    "json in a fence": (
        b'Ours:\n```json\n{"los": 0, "scale_delays": false,\n'
        b'"delays": [0, 310, 2510], "powers": [0, -1, -20.5]}\n```\n'
    ),
    "json above the table": ('{"site": "harbour"}\n' + CLEAN).encode(),
    "markdown": (
        b"Delays are in ns, and powers in dB.\n\n| Tap | **Delay** (ns) | Power (dB) | Note |\n"
        b"|--:|---|:-:|-|\n| 1 | 0 | **0** | |\n| 2 | 310 | -1 | a |\n| 3 | 2510 |-20.5||\n\nEnd."
    ),
}
# Each is written with one space between the columns, and with two.
SPACED = [
    "Excess tap delay [ns]|Relative power [dB]",
    "Tap delay (ns)|Path gain (dB)",
    "Tap #|Delay (ns)|Power (dB)|Phase (rad)",
    "Tap|Delay (ns)|Power (dB)|Phase (rad)",
    "Tap|Tap delay (ns)|Avg. power (dB)",
    "Path no.|Delay in ns|Power in [dB]|Fading distribution",
    "Tap number|Arrival angle (deg)|Mean power (dB)|Relative delay (ns)",
    "Tap index|Angle of arrival (deg)|Time delay (ns)|Received power (dBm)",
    "Measured echo delay (ns)|Echo power (dB)",
    "#|Delay (ns)|Power (dB)",
    "# Tap|delay_ns|power_db",
    '"Tap #"|"Our delay, ns"|"Our power, dB"',
]
TWO_COLUMNS = {
    "delay_ns,power_dBm,power_W\n0,-30,1e-6\n250,-40,1e-7": [-30, -40],
    "delay (ns),power (linear),power (dB)\n0,0.99,0.0\n250,0.01,-18.8": [0, -18.8],
    "delay (ns),power (dB),gain (linear)\n0,0,1\n250,-6,0.501": [0, -6],
    "delay (ns),power (dBm),normalized power\n0,-70,0.666\n250,-73,0.334": [-70, -73],
    "delay (us),delay (ns),delay (samples),power (dB)\n0,0,0,0\n0.3,250,8,-3": [0, -3],
    "normalized delay,delay (ns),power (dB)\n0,0,0\n2.5,250,-3": [0, -3],
}
MARKED = {
    "Fading distribution": ("LOS path", "Rayleigh"),
    "Doppler spectrum": ("Direct", "Classic"),
    "Profile": ("Static", "Rayleigh"),
    "Type": ("Line-of-sight", "non-line-of-sight"),
    "LOS": ("1", "0"),
    "is_los": ("True", "False"),
    "Line of sight?": ("x", ""),
    "LoS indicator": ("1", "0"),
    "NLOS": ("no", "yes"),
    "LOS/NLOS": ("LOS", "NLOS"),
    "Tap": ("1 (LOS)", "2"),
    "Note": ("LoS", "a wall"),
}
DOUBTFUL = {
    "Doppler spectrum\n0,0,Flat\n1,-3,Flat": "line 2: 'flat' has no effect",
    "Scenario\n0,0,LOS\n1,-3,LOS": "line 2: 'los' has no effect",
    "Note\n0,0,\n1,-3,LOS blocked": "line 3: 'los blocked' has no effect",
    "Frequency (Hz)\n0,0,70\n1,-3,50": "'frequency .hz.' is ignored",
    "Max Doppler (Hz)\n0,0,70\n1,-3,50": "'max doppler .hz.' is ignored",
}
REFUSED = {
    "delay,power (dB)\n0,0\n": "line 1: the unit of 'delay' is missing",
    "\ndelay (ns),power\n0,0\n": "line 2: the unit of 'power' is missing",
    "delay (ns or us),power (dB)\n0,0\n": "line 1: the unit of .* unclear",
    "delay (ns),gain (linear)\n0,1\n": "line 1: a linear gain may be an amplitude",
    "0,0\n1,-3\n": "no header",
    "delay (ns);power (dB)\n0;0\n1.090;-3\n": "line 3: '1.090' may hold",
    "delay (us),power (dB)\n0,0\n0,31,-1\n": "line 3: 3 cells",
    "delay (us),power (dB)\n0,0\n1,nan\n": "line 3: 'nan' is not a number",
    "delay (us),power (dB)\n#DIV/0!,0\n1,-3\n": "line 2: '#div/0!' is not a number",
    "delay (s),power (dB)\n0,0\n-0.31,-1\n": "line 3: a delay of -0.31 is negative",
    "delay (s),power (dB)\n1e999,0\n": "line 2: '1e999' is not a number",
    "delay (us),power (linear)\n0,0\n": "every power is zero",
    "tap,delay (us),power (dB),phase\n1,0,0,0\n1,-3,2\n": "line 3: 3 cells under a header of 4",
    "tap  delay (us)  power (dB)  phase\n1  0  0  0\n1  -3  2\n": "line 3: 3 cells under a header",
    "tap  delay (us)  power (dB)  fading\n1  0  0  rayleigh\n0  -3  LOS path\n": "'los' is not a",
    "tap delay_us power_db phase note\n1 0 0 0 a\n1 -3 2 a wall\n": "line 3: 'a' is among numbers",
    "tap delay (us) power (dB) note\n1 0 0\n2 1 -3\n": "line 1: .* in several ways",
    "tap delay (us) power (dB) doppler (Hz)\n1 0 0\n1 0 -3\n2 1 -3\n": "the headings fit the rows",
    "delay (us) power (dB)\n0 0" + " a" * 10_000: "line 2: too long for a row",
    "|tap|delay (us)|power (dB)|phase|\n|1|0|0|0|\n|1|-3|2|\n": "line 3: .* cells under a header",
    'delay (us),power (dB),note\n0,0,"a\nb"\n1,x,\n': "line 4: 'x' is not a number",
    "delay (us),power (dB),power (linear)\n0,0,1\n1,-3,0.9\n": "line 1: the columns .* disagree",
    "delay (us),power (dB),power (W)\n0,-30,1e-6\n1,-40,2e-7\n": "line 1: .* disagree",
    "delay (us),power,antenna gain (dB)\n0,0,3\n1,-9,3\n": "line 1: .* 'power' disagree",
    "delay (us),delay (ns),power (dB)\n0,0,0\n1,2000,-3\n": "line 1: the columns .* disagree",
    "normalised delay,power (dB)\n0,0\n2,0\n": "delay_spread=300e-9 or --delay-spread",
    "normalised delay (samples),power (dB)\n0,0\n2,0\n": "the unit of 'normalised delay",
    "delay (us),power (dB),doppler\n0,0,5\n": "the unit of 'doppler'",
    "delay (us),power (dB),doppler (Hz)\n0,0,5\n1,0,\n": "line 3: the Doppler shift is missing",
    "delay (us),power (dB),fading\n0,0,Rician\n": "line 2: a Rician path needs its K factor",
    "delay (us),power (dB),K-factor\n0,0,4\n": "the unit of 'k-factor'",
    "delay (us),power (dB),LOS\n0,0,0.5\n": "line 2: '0.5' is no mark",
    f"```\n{CLEAN}```\nAnother:\n```\n{CLEAN}```\n": "line 10: more rows follow",
    '[{"delay": 0, "power": 0}]': "only in the form of Sionna's TDL",
    '{"delays": [0, 1], "powers": [0, -3]}': "only in the form of Sionna's",
    '{"delays": [0, 1], "powers": [0], "los": 0, "scale_delays": false}': "lists of one length",
    '{"delays": [0], "powers": [null], "los": 0, "scale_delays": false}': "entry 1: 'None' is not",
    '{"delays": [0,\n': "line 2: not valid JSON",
    "delay (us),power (linear)\n0,-3\n": "line 2: -3 is no power",
    "delay (us),power (dB)\n": "no rows",
    "delay (us),power (dB)\n" + "1,0\n" * 10_001: "more than 10000 paths",
    "x" * (2**22 + 1): "larger than 4 MiB",
}


@pytest.mark.parametrize("name", SAME)
def test_files_as_people_save_them(name, tmp_path):
    (path := tmp_path / "profile.csv").write_bytes(SAME[name])
    assert read_profile(path, 100.0) == EXPECTED


def test_linear_powers(tmp_path):
    (path := tmp_path / "profile.csv").write_text("delay (ns),power (linear)\n0,1\n5,0\n9,0.1\n")
    assert read_profile(path, 0.0).powers_db == (0, -10)


@pytest.mark.parametrize("text", REFUSED, ids=REFUSED.values())
def test_what_is_missing_or_ambiguous_is_named_with_its_line(text, tmp_path):
    (path := tmp_path / "profile.csv").write_text(text)
    with pytest.raises(ValueError, match=REFUSED[text]):
        read_profile(path, 100.0)


@pytest.fixture
def read(tmp_path):
    def read_text(text, *arguments, **options):
        (path := tmp_path / "profile.txt").write_text(text, "utf-8")
        return read_profile(path, *arguments, **options)

    return read_text


@pytest.mark.parametrize("gap", [" ", "  "])
@pytest.mark.parametrize("header", SPACED)
def test_headings_of_several_words_between_spaces(header, gap, read):
    def column(heading):
        known = {"delay": "0 310 2510", "power": "0 -1 -20.5", "gain": "0 -1 -20.5"}
        known |= {"fading": "Rayleigh Rayleigh Rayleigh", "(": "0.3 2.1 1.2", "": "1 2 3"}
        return next(cells for word, cells in known.items() if word in heading.lower()).split()

    headings = header.split("|")
    rows = [headings, *zip(*map(column, headings), strict=True)]
    assert read("\n".join(map(gap.join, rows)), 100.0) == EXPECTED


@pytest.mark.parametrize("text", TWO_COLUMNS)
def test_columns_that_agree(text, read):
    profile, expected = read(text, 0.0), PowerDelayProfile([0, 250e-9], TWO_COLUMNS[text], 0.0)
    assert profile.delays == expected.delays
    assert profile.mean_powers == pytest.approx(expected.mean_powers, rel=1e-12)


def test_delays_under_water(read):
    assert read("delay (ms),power (dB)\n0,0\n15,-3", 1.0).delays == (0, 15e-3)


def test_normalised_delays(read):
    text = "Tap,Normalized delay,Power in [dB]\n1,0.0,0\n2,{},0"
    assert read(text.format(2), 0.0, delay_spread=300e-9).delays == (0, 600e-9)
    with pytest.warns(UserWarning, match="an RMS spread of 1.5e-07 s"):
        read(text.format(1), 0.0, delay_spread=300e-9)
    with pytest.raises(ValueError, match="delay_spread=1e-06 s scales only normalised delays"):
        read(CLEAN, 0.0, delay_spread=1e-6)
    with pytest.raises(ValueError, match="delay_spread=-1 is not valid"):
        read(text.format(2), 0.0, delay_spread=-1)


@pytest.mark.parametrize("heading", MARKED)
def test_marks_of_a_line_of_sight(heading, read):
    text = "delay (us),power (dB),{}\n0,0,{}\n1,-3,{}".format(heading, *MARKED[heading])
    assert read(text, 0.0).line_of_sight == (True, False)


def test_a_mark_of_two_words_between_spaces(read):
    text = "Tap # Delay [ns] Power [dB] Fading distribution\n1 0 0 LOS path\n1 0 -13 Rayleigh"
    assert read(text, 0.0).line_of_sight == (True, False)


@pytest.mark.parametrize(
    "rows",
    [
        "K factor (linear)\n0,0,4\n1,0,0",
        "K (dB)\n0,0,6.0206\n1,0,-",
        "Fading,K (dB)\n0,-0.9691,LOS,6\n0,-6.9897,Rayleigh,\n1,0,Rayleigh,",
    ],
)
def test_a_k_factor_splits_its_tap_once(rows, read):
    profile = read(f"delay (us),power (dB),{rows}", 0.0)
    assert (profile.delays, profile.line_of_sight) == ((0, 0, 1e-6), (True, False, False))
    assert profile.mean_powers == pytest.approx([0.4, 0.1, 0.5], abs=1e-5)


@pytest.mark.parametrize("rows", DOUBTFUL)
def test_fading_that_is_not_simulated_is_reported(rows, read):
    with pytest.warns(UserWarning, match=DOUBTFUL[rows]):
        profile = read(f"delay (us),power (dB),{rows}", 9.0)
    assert profile == PowerDelayProfile([0, 1e-6], [0, -3], 9.0)


@pytest.mark.parametrize("heading", ["Doppler shift (kHz)", "DopplerShift_kHz", "f_D [kHz]"])
def test_a_doppler_column(heading, read):
    text = "Power (dB),Delay (ns)," + heading + "\n0,0,{}\n-8,117,-0.236"
    profile = read(text.format(0))
    assert (profile.dopplers, profile.max_doppler) == ((0, -236), 236)
    assert read(text.format("Jakes"), 500.0).dopplers == (None, -236)
    with pytest.raises(TypeError, match="max_doppler is missing"):
        read(text.format("Jakes"))
    with pytest.warns(UserWarning, match="every path is shifted by exactly -236 Hz"):
        read(text.format(-0.236))


@pytest.mark.parametrize("name", ["A", "B", "C", "D", "E", "A30", "B100", "C300"])
def test_sionnas_tables_give_sionnas_tdl(name):
    spread, shift = float(f"{name[1:] or 200}e-9"), 500.0
    tdl = TDL(name, spread, 1e9, min_speed=shift * SPEED_OF_LIGHT / 1e9, precision="double")
    path = files(models) / f"TDL-{name}.json"
    profile = read_profile(path, shift, delay_spread=spread, precision="double")
    if name[1:]:
        assert read_profile(path, shift, precision="double") == profile
    delays, powers = profile.delays, profile.mean_powers
    assert (profile.line_of_sight is not None) == tdl.los
    if tdl.los:
        assert profile.line_of_sight == (True,) + (False,) * len(tdl.delays)
        assert powers[0] / powers[1] == pytest.approx(float(tdl.k_factor))
        delays, powers = delays[1:], np.r_[powers[0] + powers[1], powers[2:]]

        def turn_of_first_tap(model, num_paths):
            gains = np.sum(model(2000, 2, 8 * shift)[0][:, 0, 0, 0, 0, :num_paths], 1)
            return np.mean(gains[:, 1] * gains[:, 0].conj()) / np.mean(abs(gains) ** 2)

        assert turn_of_first_tap(profile, 2) == pytest.approx(turn_of_first_tap(tdl, 1), abs=0.01)
    np.testing.assert_allclose(delays, tdl.delays, rtol=1e-9)
    np.testing.assert_allclose(powers, tdl.mean_powers, rtol=1e-6)


def test_sionnas_other_tables_are_refused_with_a_remedy():
    paths = [path for path in files(models).iterdir() if path.name.endswith(".json")]
    others = [path for path in paths if "scale_delays" not in json.loads(path.read_text())]
    assert len(paths) - len(others) == 8 < len(others)
    for path in others:
        with pytest.raises(ValueError, match="TR38901Channel" if "CDL" in path.name else "UMi"):
            read_profile(path, 0.0, delay_spread=1e-7)
