import re

import keras
import numpy as np
from sionna.phy import config

from tests.helpers import ROOT, run_python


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


def test_the_manuals_own_stage_and_own_link_are_swept_and_stored(tmp_path):
    names = run_examples("docs/links.md")
    assert np.array_equal(*names["patient"](2, 30.0))
    rows = names["results"].rows
    assert [row["link"] for row in rows] == ["genie", "genie", "coarse", "coarse"]
    assert all(low["bler"] > 0.5 > high["bler"] for low, high in (rows[:2], rows[2:]))
    names["genie"].save(tmp_path / "genie.keras")
    outputs = []
    for link in names["genie"], keras.saving.load_model(tmp_path / "genie.keras"):
        config.seed = 1
        outputs.append(link.send(2, 0.1).llr)
    assert np.array_equal(*outputs)
