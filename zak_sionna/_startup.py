"""What ``import zak_sionna`` does before anything heavy is loaded."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import sionna
import wrapt


def require_sionna_1() -> None:
    """Refuse Sionna 2, whose blocks would fail later with unrelated messages."""
    if sionna.__version__.split(".")[0] != "1":
        raise ImportError(
            f"zak_sionna needs Sionna 1.x, which runs on TensorFlow, but found Sionna "
            f'{sionna.__version__} (Sionna 2 is PyTorch). Run: pip install "sionna>=1.2.2,<2"'
        )


@dataclass
class _DeferredClass:
    """Stands in Keras's registry for a class until its module is imported."""

    name: str
    resolve: Callable[[str], Any]

    def from_config(self, config: dict[str, Any]) -> Any:
        return self.resolve(self.name).from_config(config)


def register_with_keras(names: Iterable[str], resolve: Callable[[str], Any]) -> None:
    """Let ``keras.saving.load_model`` find our classes, whenever Keras is imported.

    The classes cannot be imported from the hook: it may run in the middle of importing Sionna.
    """

    def register(keras: Any) -> None:
        registry = keras.saving.get_custom_objects()
        for name in names:
            registry.setdefault(f"zak_sionna>{name}", _DeferredClass(name, resolve))

    wrapt.register_post_import_hook(register, "keras")
