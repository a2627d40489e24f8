import pytest

from zak_sionna import PowerDelayProfile, read_profile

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
    "delay (s),power (dB)\n0,0\n0.31,-1\n": "line 3: a delay of 0.31 s",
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
