import builtins
import errno
import json
import os
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest
import tensorflow as tf
from typer.testing import CliRunner

from tests.helpers import ROOT, run_python
from tests.sweeps import cached_script
from zak_sionna import _cache_switch
from zak_sionna.cli import app
from zak_sionna.sweeps.cache import folder, keys, session
from zak_sionna.sweeps.counter import fastest_that_runs

CONTENT = bytes(range(32)) * 40
needs_cache = pytest.mark.skipif(
    not _cache_switch._tensorflow_loads_faithfully(), reason="the cache needs TensorFlow 2.22"
)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """Where the cache goes. The variables that a switch changes are put back afterwards."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "my 'caches' é"))
    monkeypatch.setenv("ZAK_SIONNA_CACHE", "")
    monkeypatch.setenv("TF_XLA_FLAGS", "")
    return tmp_path / "my 'caches' é" / "zak-sionna"


def run_script(*arguments):
    result = run_python(
        "-m", cached_script.__name__, *arguments, env={"ZAK_SIONNA_CACHE": "1"}, cwd=ROOT
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


@pytest.mark.slow
@needs_cache
def test_a_later_process_loads_what_is_the_same_and_counts_as_without_a_cache():
    rows = cached_script.counts()
    assert rows[0]["bit_errors"] > 0
    values = pytest.approx([1, 3])
    assert run_script() == {
        "function": [25, True],
        "link": [rows, True],
        "eigenvalues": [values, True],
    }
    assert run_script("later") == {
        "other table": [57, True],
        "other steps": [49, True],
        "other constant": [82, True],
        "other weight": [121, False],
        "function": [25, False],
        "link": [rows, False],
        "eigenvalues": [values, False],
        **{f"wrong {part}": [25, True] for part in ("name", "code", "graph", "results")},
        "own draws": [0, False],
    }


@needs_cache
@pytest.mark.parametrize("module", ["eager.context", "grappler.tf_optimizer", "framework.ops"])
def test_a_sweep_runs_when_a_private_import_of_the_cache_fails(monkeypatch, module):
    real, asked = builtins.__import__, []

    def renamed_upstream(name, names=None, *arguments, **options):
        if name == f"tensorflow.python.{module}" and names["__name__"].startswith("zak_sionna"):
            asked.append(name)
            raise ImportError(name)
        return real(name, names, *arguments, **options)

    monkeypatch.setattr(session, "_is_in_use", lambda: True)
    monkeypatch.setattr(builtins, "__import__", renamed_upstream)
    assert cached_script.power() == 25
    assert asked


@needs_cache
def test_too_late_a_switch_is_told_and_harmless(cache):
    tf.zeros([]).numpy()
    _cache_switch.switch(True)
    session._tensorflow_takes_part.cache_clear()
    with pytest.warns(UserWarning, match="ZAK_SIONNA_CACHE=1 came too late"):
        assert cached_script.power() == 25
    assert not cache.exists()


@needs_cache
@pytest.mark.parametrize("command", ["simulate", "reproduce", "compare"])
@pytest.mark.parametrize(
    ("value", "flags", "is_on"),
    [("", [], True), ("0", [], False), ("", ["--no-cache"], False), ("1", ["--no-cache"], False)],
)
def test_commands_cache_unless_told_not_to(monkeypatch, command, value, flags, is_on):
    def stop():
        raise OSError("far enough")

    monkeypatch.setattr("zak_sionna.cli.console._load_tensorflow", stop)
    monkeypatch.setenv("ZAK_SIONNA_CACHE", value)
    _cache_switch.follow_environment()
    assert "far enough" in CliRunner().invoke(app, [command, *flags]).output
    assert _cache_switch.is_wanted() == bool(os.environ["TF_XLA_FLAGS"]) == is_on


@needs_cache
def test_a_link_that_cannot_be_stored_does_not_go_on_without_xla():
    def compile_and_store():
        raise tf.errors.UnimplementedError(None, None, "Thunk kind 7 cannot be serialized")

    _cache_switch.switch(True)
    with pytest.raises(OSError, match="run with --no-cache"):
        fastest_that_runs({"under XLA": compile_and_store, "eagerly": int}, "link")()


def test_an_older_tensorflow_gets_no_cache(monkeypatch):
    monkeypatch.setattr(_cache_switch.metadata, "version", lambda _: "2.19.1")
    _cache_switch.switch(True)
    assert (_cache_switch.is_wanted(), os.environ["TF_XLA_FLAGS"]) == (False, "")


def test_an_unknown_value_is_refused(monkeypatch):
    monkeypatch.setenv("ZAK_SIONNA_CACHE", "maybe")
    assert "ZAK_SIONNA_CACHE='maybe' is unknown" in CliRunner().invoke(app, ["simulate"]).output
    with pytest.raises(ValueError, match="'maybe' is unknown"):
        fastest_that_runs({"under XLA": cached_script.power, "eagerly": int}, "link")()


@needs_cache
@pytest.mark.parametrize("in_file", [False, True])
def test_a_users_flags_are_kept(monkeypatch, tmp_path, in_file):
    own = "--tf_xla_clustering_fuel=5 --tf_xla_ops_to_cluster='a  b'"
    (tmp_path / "flags").write_text(own + "\n")
    monkeypatch.setenv("TF_XLA_FLAGS", str(tmp_path / "flags") if in_file else own)
    for _ in range(2):
        _cache_switch.switch(True)
    assert os.environ["TF_XLA_FLAGS"].endswith(f" {own}")
    assert os.environ["TF_XLA_FLAGS"].count(_cache_switch.EXCHANGE) == 1
    _cache_switch.switch(False)
    assert os.environ["TF_XLA_FLAGS"] == own


def test_a_users_own_cache_takes_the_place_of_ours(monkeypatch):
    monkeypatch.setenv("TF_XLA_FLAGS", own := "--tf_xla_persistent_cache_directory=mine")
    _cache_switch.switch(True)
    assert os.environ["TF_XLA_FLAGS"] == own
    assert not _cache_switch.is_wanted()


def test_versions_processors_and_flags_are_kept_apart(monkeypatch, tmp_path):
    def key_on(features, clock=2000):
        info.write_text(f"model name\t: Chip\ncpu MHz\t\t: {clock}\nflags\t\t: {features}\n")
        return keys.key_of(tf.compat.v1.GraphDef(), tf.compat.v1.ConfigProto())

    monkeypatch.setattr(keys, "_CPU_INFO", info := tmp_path / "cpuinfo")
    assert key_on("avx2") == key_on("avx2", clock=3000)
    seen = [key_on("avx2 avx512f"), key_on("avx2")]
    for variable in "XLA_FLAGS", "TF_XLA_FLAGS", "TF_NUM_INTRAOP_THREADS":
        monkeypatch.setenv(variable, "--another")
        seen.append(key_on("avx2"))
    monkeypatch.setattr(tf, "__version__", "1.0")
    seen.append(key_on("avx2"))
    assert len(set(seen)) == 6


def test_the_folder_is_private(cache, monkeypatch):
    folder.save("a", CONTENT)
    (file,) = cache.iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (cache, file)] == [0o700, 0o600]
    assert folder.load("a") == CONTENT
    file.chmod(0o606)
    assert folder.load("a") is None
    file.chmod(0o600)
    for mode, user in (0o770, os.geteuid()), (0o707, os.geteuid()), (0o700, os.geteuid() + 1):
        cache.chmod(mode)
        monkeypatch.setattr(os, "geteuid", lambda user=user: user)
        with pytest.warns(UserWarning, match="others could put code into"):
            assert (folder.load("a"), folder.save("b", CONTENT)) == (None, None)
    assert list(cache.iterdir()) == [file]


def test_no_cut_or_flipped_file_gives_other_content(cache):
    folder.save("a", CONTENT)
    (file,) = cache.iterdir()
    whole = file.read_bytes()
    for place in range(len(whole)):
        file.write_bytes(whole[:place])
        assert folder.load("a") is None
        file.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        assert folder.load("a") in (None, CONTENT)


def test_the_longest_unused_goes_first(cache, monkeypatch):
    for age, key in enumerate("cba"):
        folder.save(key, CONTENT)
        os.utime(file := cache / f"{key}.xla.gz", (0, 100 - age))
    (cache / "notes.txt").touch()
    monkeypatch.setattr(folder, "_MOST_BYTES", 3 * file.stat().st_size)
    folder.load("a")
    folder.save("d", CONTENT)
    assert sorted(path.name[0] for path in cache.iterdir()) == ["a", "c", "d", "n"]


def test_writers_and_readers_at_once_see_whole_programs():
    def save_and_load(index):
        folder.save("a", bytes([index]) * 100_000)
        return folder.load("a")

    with ThreadPoolExecutor(4) as pool:
        assert all(seen == seen[:1] * 100_000 for seen in pool.map(save_and_load, range(40)))


def test_a_full_disk_leaves_nothing_behind(cache, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    folder.save("a", CONTENT)
    assert list(cache.iterdir()) == []


@pytest.mark.parametrize("home", ["usual", "missing", "blocked"])
def test_the_home_folder_serves_if_it_can(tmp_path, monkeypatch, home):
    (tmp_path / "usual").mkdir()
    (tmp_path / "blocked").mkdir()
    (tmp_path / "blocked" / ".cache").touch()
    monkeypatch.setenv("HOME", str(tmp_path / home))
    monkeypatch.setenv("XDG_CACHE_HOME", "relative paths do not count")
    folder.save("a", CONTENT)
    assert (folder.load("a") == CONTENT) == (home == "usual")
    assert (tmp_path / "usual" / ".cache" / "zak-sionna").exists() == (home == "usual")
    assert not (tmp_path / "missing").exists()
