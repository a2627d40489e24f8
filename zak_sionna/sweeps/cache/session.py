"""A session whose XLA program comes from the cache folder, or goes there.

A program is filed under a digest of the whole traced graph, constants included; variables are its
inputs. TensorFlow in turn loads it only for the very operations from which it was compiled.
"""

import contextlib
import functools
import hashlib
import io
import re
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from zak_sionna._cache_switch import EXCHANGE, VARIABLE, is_wanted
from zak_sionna.arguments import checks
from zak_sionna.layers.internals import optimised_graph, session_config
from zak_sionna.sweeps.cache import folder
from zak_sionna.sweeps.cache.keys import key_of, without_serial_numbers

_STORING = re.compile(f"serializ.*thunk|thunk.*serializ|ToProto|{EXCHANGE}", re.IGNORECASE)


class Program(NamedTuple):
    """Its code, and a run that it must repeat to the bit before it is trusted again."""

    name: bytes  # under which TensorFlow looks for the code
    code: bytes
    graph: bytes  # as TensorFlow's optimiser leaves it, which takes a second to redo
    results: bytes  # their digest
    inputs: list[np.ndarray]

    def pack(self) -> bytes:
        file = io.BytesIO()
        np.savez(file, *(np.frombuffer(part, np.uint8) for part in self[:4]), *self.inputs)
        return file.getvalue()

    @classmethod
    def unpack(cls, content: bytes) -> "Program":
        arrays = list(np.load(io.BytesIO(content)).values())
        name, code, graph, results = (array.tobytes() for array in arrays[:4])
        return cls(name, code, graph, results, arrays[4:])


def digest(results: Any) -> bytes:
    return hashlib.sha256(b"".join(x.tobytes() for x in tf.nest.flatten(results))).digest()


class Session:
    """Runs a graph with one compiled function. Its tensors are fed and fetched by name."""

    def __init__(self, graph: tf.Graph) -> None:
        self._graph, self._session = graph, None

    def run(self, fetches: Any, feed: dict[str, Any]) -> Any:
        if self._session is None and _is_in_use():
            # Whatever fails, a plain session follows. An error of the link's own comes again there.
            with contextlib.suppress(Exception):
                definition = without_serial_numbers(self._graph.as_graph_def())
                if not _draws_by_itself(definition):
                    key = key_of(definition, session_config())
                    started = _load(key, fetches, feed) or _compile(key, definition, fetches, feed)
                    self._session, results = started
                    self._graph = None
                    return results
        session = self._session = self._session or tf.compat.v1.Session(graph=self._graph)
        return session.run(fetches, feed)


def check_cache_is_blameless(error: Exception) -> None:
    """Raise if the cache has kept a link from running under XLA: other ways draw differently."""
    if is_wanted() and isinstance(error, tf.errors.OpError) and _STORING.search(str(error)):
        raise OSError(
            f"TensorFlow cannot store this compiled link: run with --no-cache or {VARIABLE}=0."
        ) from error


def _load(key: str, fetches: Any, feed: dict[str, Any]) -> tuple[Any, Any] | None:
    """A session and its first results, if a stored program proves itself."""
    if (content := folder.load(key)) is None:
        return None
    _clear_exchange()
    with contextlib.suppress(Exception):
        program = Program.unpack(content)
        with tf.io.gfile.GFile(path := f"{EXCHANGE}/{program.name.decode()}", "wb") as file:
            file.write(program.code)
        session = _session_of(program.graph)
        repeated = session.run(fetches, dict(zip(feed, program.inputs, strict=True)))
        results = session.run(fetches, feed)
        if digest(repeated) == program.results and _exchanged() == [path]:  # nothing was compiled
            return session, results
    return None


def _compile(key: str, definition: Any, fetches: Any, feed: dict[str, Any]) -> tuple[Any, Any]:
    _clear_exchange()
    graph = _optimised(definition, [*tf.nest.flatten(fetches), *feed])
    session = _session_of(graph)
    results = session.run(fetches, feed)
    if len(paths := _exchanged()) == 1:  # else another thread has compiled too
        name = paths[0].removeprefix(f"{EXCHANGE}/").encode()
        with tf.io.gfile.GFile(paths[0], "rb") as file:
            program = Program(name, file.read(), graph, digest(results), list(feed.values()))
        folder.save(key, program.pack())
    return session, results


def _session_of(optimised: bytes) -> Any:
    config = tf.compat.v1.ConfigProto()
    config.CopyFrom(session_config())
    config.graph_options.rewrite_options.disable_meta_optimizer = True
    with tf.Graph().as_default() as graph:
        tf.graph_util.import_graph_def(tf.compat.v1.GraphDef.FromString(optimised), name="")
    return tf.compat.v1.Session(graph=graph, config=config)


def _optimised(definition: Any, kept: list[str]) -> bytes:
    whole = tf.compat.v1.MetaGraphDef(graph_def=definition)
    whole.collection_def["train_op"].node_list.value.extend(kept)
    return optimised_graph(whole).SerializeToString()


def _exchanged() -> list[str]:
    return tf.io.gfile.glob(f"{EXCHANGE}/*.pb")


def _clear_exchange() -> None:
    for path in _exchanged():
        tf.io.gfile.remove(path)


def _draws_by_itself(graph: Any) -> bool:
    """XLA compiles a seed into ``tf.random.normal`` and its kind, which must not be kept."""
    return any("seed2" in node.attr for f in graph.library.function for node in f.node_def)


def _is_in_use() -> bool:
    return is_wanted() and not tf.config.get_visible_devices("GPU") and _tensorflow_takes_part()


@functools.cache
def _tensorflow_takes_part() -> bool:
    """It reads its flags once, and does not tell which: see whether it hands a program over."""
    _clear_exchange()
    tf.function(lambda x: x + 1, jit_compile=True, autograph=False)(tf.zeros([]))
    if not (takes_part := bool(_exchanged())):
        checks.warn(
            f"{VARIABLE}=1 came too late, so compiled links are not kept: TensorFlow had read its "
            "flags. Set it, and then import zak_sionna, before TensorFlow's first operation."
        )
    return takes_part
