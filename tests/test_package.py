import re
import sys
import warnings
from pathlib import Path
from unittest import mock

import keras
import numpy as np
import pytest
from markdown_it import MarkdownIt
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import ROOT, eagerly, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("**/*.md"))]


def test_sionna_2_is_named_with_the_command_that_mends_it(tmp_path):
    (tmp_path / "sionna.py").write_text('__version__ = "2.0.0"')
    result = run_python("-c", "import zak_sionna", env={"PYTHONPATH": str(tmp_path)})
    assert "found Sionna 2.0.0" in result.stderr
    assert 'pip install "sionna>=1.2.2,<2"' in result.stderr


# The examples that would run for minutes are cut to a few frames.
SHORTER = {
    r"num_frames=100": "num_frames=1, num_startup_frames=0",
    r"\bframes=(6400|100_000|10\*\*7)": "frames=2, batch_size=2",
    r"(total_snr_db|ebno_db)=(range\([\d, ]*\)|\[\d+, \d+, \d+\])": r"\1=[30]",
    r"mcs=\[0, 5, 10\]": "mcs=[5], frames=2, batch_size=2",
    r"32_000(.*)64": r"2\g<1>2",
    r"jit_compile=True": "run_eagerly=True",
}
IS_RIGHT = {
    "README.md": lambda x: x["bler"] < 0.1 and Path("turbo_link.keras").exists(),
    "frames.md": lambda x: (
        x["bler"] < 0.1 and x["error_db"] < -15 and np.all(x["combined"] == x["amplified_bits_hat"])
    ),
    "channels.md": lambda x: round(x["channel"].max_doppler) == 350,
    "profiles.md": lambda x: "zs" in x,  # its profiles are accepted
    "sequences.md": lambda x: x["results"].rows[0]["spectral_efficiency"] > 0,
    "sweeps.md": lambda x: zs.load_results("big").rows[0]["block_errors"] == 0,
    "training.md": lambda x: x["link"].pdr_db != -10 and x["coded"].output.shape == (None, 323),
}
TESTED_BELOW = ("links.md", "primer.md")


def examples_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def run_examples(page):
    names = {}
    for block in examples_of(ROOT / page):
        for pattern, shorter in SHORTER.items():
            block = re.sub(pattern, shorter, block)
        with eagerly():
            exec(block, names)
    return names


@pytest.mark.filterwarnings("ignore:.*is below 0.1 already")
@pytest.mark.parametrize(
    "page",
    [x for x in PAGES if examples_of(x) and x.name not in TESTED_BELOW],
    ids=lambda x: x.name,
)
def test_the_examples_of_every_page_run(page, tmp_path, monkeypatch):
    cluster = mock.Mock(**{"SLURMCluster.return_value.scheduler_address": None})
    monkeypatch.setitem(sys.modules, "dask_jobqueue", cluster)
    monkeypatch.chdir(tmp_path)
    names = run_examples(page)
    if page.name in IS_RIGHT:
        assert IS_RIGHT[page.name](names)
    else:
        assert np.mean(names["bits"] != names["bits_hat"]) < 0.05


def test_the_manuals_own_stage_and_own_link_are_swept_and_stored(tmp_path):
    names = run_examples("docs/links.md")
    assert np.array_equal(*names["patient"](2, 30.0))
    rows = names["results"].rows
    assert [row["link"] for row in rows] == ["genie"] * 2 + ["fixed point"] * 2
    assert all(low["bler"] > 0.5 > high["bler"] for low, high in (rows[:2], rows[2:]))
    names["genie"].save(tmp_path / "genie.keras")
    outputs = []
    for link in names["genie"], keras.saving.load_model(tmp_path / "genie.keras"):
        config.seed = 1
        outputs.append(link.send(2, 0.1).llr)
    assert np.array_equal(*outputs)


def test_the_primers_grids_are_as_tabulated_and_suit_both_links():
    names = run_examples("docs/primer.md")
    page = (ROOT / "docs" / "primer.md").read_text("utf-8")
    for name, (channel, *_) in names["cases"].items():
        grid = names["grids"][name]
        with warnings.catch_warnings(action="error", category=UserWarning):
            zs.PrecodedLink(grid, channel, coderate=None)
            strip = zs.ConventionalLink(grid, channel, coderate=None).guard_width
        (m, n), support = grid.shape, grid.support(channel.max_delay, channel.max_doppler)
        assert (
            f"| {name} | {1e6 * channel.max_delay:g} µs | {1e-3 * channel.max_doppler:g} kHz "
            f"| {len(support.delays)} × {2 * support.l_max + 1} | {m} × {n} "
            f"| {1e-3 * grid.doppler_period:.1f} kHz | {strip} of {m} rows |"
        ) in page
    strip = zs.ConventionalLink(zs.DDGrid(36, 9, 15e3), names["cases"]["car"][0]).guard_width
    assert f"takes {strip} of 36 rows" in page


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_formulas_and_links_work_in_a_markdown_viewer(page):
    """A viewer may read Markdown first, and so eat a formula's ``_``, ``*``, ``|`` or ``\\,``."""
    source = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    html = MarkdownIt().enable("table").render(source)
    formulas = re.findall(r"\$\$[^$]+\$\$|\$[^$]+\$", re.sub(r"`[^`]*`", "", source))
    assert [formula for formula in formulas if formula not in html] == []
    targets = re.findall(r'(?:href|src)="([^"#:]+)["#]', html)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("variable", "stored", "refused"),
    [("jax", "tensorflow", "jax"), ("", "torch", "torch"), ("tensorflow", "torch", None)],
)
def test_another_keras_backend_is_named_at_import(variable, stored, refused, tmp_path):
    (tmp_path / "keras.json").write_text(f'{{"backend": "{stored}"}}')
    env = {"KERAS_BACKEND": variable, "KERAS_HOME": str(tmp_path)}
    result = run_python("-c", "import zak_sionna", env=env)
    assert result.returncode == bool(refused)
    assert (f"but {refused!r} is selected" in result.stderr) == bool(refused)
    assert ("KERAS_BACKEND=tensorflow" in result.stderr) == bool(refused)


@pytest.mark.parametrize(
    ("before", "after"), [("pop(NAME, 0)", "true"), ("update({NAME: 'false'})", "false")]
)
def test_processes_share_a_gpu_unless_the_user_has_chosen(before, after):
    name = "import os; NAME = 'TF_FORCE_GPU_ALLOW_GROWTH'"
    code = f"{name}; os.environ.{before}; import zak_sionna; print(os.environ[NAME])"
    assert run_python("-c", code).stdout.strip() == after
