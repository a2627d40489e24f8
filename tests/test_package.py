import re
import warnings

import keras
import numpy as np
import pytest
from markdown_it import MarkdownIt
from sionna.phy import config

import zak_sionna as zs
from tests.helpers import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("**/*.md"))]


def test_sionna_2_is_named_with_the_command_that_mends_it(tmp_path):
    (tmp_path / "sionna.py").write_text('__version__ = "2.0.0"')
    result = run_python("-c", "import zak_sionna", env={"PYTHONPATH": str(tmp_path)})
    assert "found Sionna 2.0.0" in result.stderr
    assert 'pip install "sionna>=1.2.2,<2"' in result.stderr


def run_examples(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(block, names)
    return names


def test_the_readme_example_runs_and_decodes():
    assert run_examples("README.md")["bler"] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("page", ["iterative", "antennas", "hardware", "over_the_air", "waveforms"])
def test_a_guides_example_decodes(page):
    names = run_examples(f"docs/{page}.md")
    assert np.mean(names["bits"] != names["bits_hat"]) < 0.05


@pytest.mark.slow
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
