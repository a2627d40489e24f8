import ast
import re

import pytest

from tests.helpers import ROOT, run_python

TOP_TO_BOTTOM = ["cli", "experiments", "links", "layers", "channel", "dd", "checks"]


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("level", TOP_TO_BOTTOM[:-1])
def test_imports_point_one_way(level):
    paths = (ROOT / "zak_sionna" / level).rglob("*.py")
    names = {name for path in paths for name in imported_by(path)}
    ours = {name.split(".")[1] for name in names if name.startswith("zak_sionna.")}
    assert ours
    assert ours <= set(TOP_TO_BOTTOM[TOP_TO_BOTTOM.index(level) :])
    if level in ("channel", "dd"):
        assert not any(name.startswith("keras") for name in names)


def test_sionna_2_is_named_with_the_command_that_mends_it(tmp_path):
    (tmp_path / "sionna.py").write_text('__version__ = "2.0.0"')
    result = run_python("-c", "import zak_sionna", env={"PYTHONPATH": str(tmp_path)})
    assert "found Sionna 2.0.0" in result.stderr
    assert 'pip install "sionna>=1.2.2,<2"' in result.stderr


def test_the_readme_example_runs_and_decodes():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    names = {}
    exec(example[1], names)
    assert names["bler"] < 0.1
