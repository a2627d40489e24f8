"""What a link stores: weights hold what was learned, and a whole model its current settings too."""

import contextlib
import functools
import json
import warnings
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

import keras
import numpy as np

from zak_sionna.frames.receiver import FrameReceiver
from zak_sionna.layers.base import Configured
from zak_sionna.layers.impairments.base import Setting
from zak_sionna.layers.internals import layers_within, own_weights
from zak_sionna.layers.serialization import DETAILS, decode, encode
from zak_sionna.links.origin import Origin, built_from, current_settings, origin_of
from zak_sionna.migrations import models as older

_SETTINGS_FILE = "settings.json"
# On loading, the trial batch builds what Keras cannot, and runs before the weights have arrived.
_UNFOUNDED = r"`build\(\)` was called on layer|Model .* had a build config|The SNR is off"
# Links made from a config: the next variables that they load are those of a whole model.
_awaiting_their_files: weakref.WeakSet[Any] = weakref.WeakSet()


class StoredModel(Configured, keras.Model):
    """A link, or a model that holds one."""

    def load_weights(self, *args: Any, **kwargs: Any) -> None:
        """As in Keras. A link keeps its ``max_doppler``, and takes only a trained ``pdr_db``."""
        _awaiting_their_files.difference_update(layers_within(self))
        super().load_weights(*args, **kwargs)


class StoredLink(StoredModel):
    """Keeps the settings that can be assigned out of the weights, unless they are trained.

    They are stored as an asset, which only ``load_model`` reads. Older files list them among the
    link's own weights, in the order of :func:`_listed`.
    """

    live_settings: dict[str, Any]

    def _pin_choices(self, *names: str) -> None:
        """Store these among the arguments too, by which sweeps and recordings know a link."""
        arguments, made = self._arguments.arguments, origin_of(self).choices
        arguments.update({name: made[name] for name in names if name in made and name in arguments})

    def get_config(self) -> dict[str, Any]:
        config, origin = super().get_config(), origin_of(self)
        if origin.choices and not origin.is_older:
            config[DETAILS] = {name: encode(value) for name, value in origin.choices.items()}
        return config

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        kept = {name: decode(value, None) for name, value in config.get(DETAILS, {}).items()}
        # A choice stands among the arguments too, unless the user has edited it there.
        chosen = [name for name, value in kept.items() if decode(config.get(name), None) == value]
        given = {name: value for name, value in config.items() if name not in (*chosen, DETAILS)}
        origin = Origin(kept, is_older=DETAILS not in config, is_stored=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _UNFOUNDED)
            link = built_from(origin, cls, (), cls._restored(given))
        _awaiting_their_files.add(link)
        return link

    def save_assets(self, dir_path: str) -> None:
        Path(dir_path, _SETTINGS_FILE).write_text(json.dumps(current_settings(self)))

    def load_assets(self, dir_path: str | None) -> None:
        if dir_path is not None and (file := Path(dir_path, _SETTINGS_FILE)).exists():
            for name, value in json.loads(file.read_text()).items():
                self.live_settings[name].assign(value)

    def save_own_variables(self, store: Any) -> None:
        trainable, others = _other_weights(self)
        for index, weight in enumerate(trainable + others):
            store[str(index)] = weight
        for name in _trained_settings(self):
            store[name] = self.live_settings[name]

    def load_own_variables(self, store: Any) -> None:
        is_whole_model = self in _awaiting_their_files
        _awaiting_their_files.discard(self)
        named = {key: np.asarray(store[key]) for key in list(store.keys())}
        values = [named.pop(str(i)) for i in range(sum(key.isdigit() for key in named))]
        trainable, others = _other_weights(self)
        targets, settings = trainable + others, self.live_settings
        if len(values) == len(targets) + len(settings):
            trained = _trained_settings(self)
            if not is_whole_model:
                listed = functools.partial(_listed, self)
                trained = older.trained_settings(values, listed, settings, trained)
            found = dict(zip(map(id, _listed(self, trained)), values, strict=True))
            named = {name: found[id(settings[name])] for name in trained}
            if is_whole_model:
                targets += settings.values()
                for layer in layers_within(self)[1:]:
                    if layer.weights and not isinstance(layer, Configured):
                        older.allow_missing_weights(layer)
            values = [found[id(target)] for target in targets]
        if len(values) != len(targets):
            raise ValueError(
                f"The file has {len(values)} weights of the link itself, and this "
                f"{type(self).__name__} {len(targets)}: load it into a link like the one saved."
            )
        for target, value in zip(targets, values, strict=True):
            target.assign(value)
        for name in named.keys() & settings.keys():
            if named[name] != settings[name].numpy():
                setattr(self, name, float(named[name]))


def impairment_settings(link: StoredLink) -> dict[str, Setting]:
    rx = getattr(link, "rx", None)
    return rx.hardware.settings if isinstance(rx, FrameReceiver) else {}


def change_setting(link: StoredLink, name: str, value: float) -> None:
    """With the checks of the link, or of the impairment that has it."""
    if (setting := impairment_settings(link).get(name)) is None:
        setattr(link, name, value)
    else:
        setting.value = value


def apply_settings(link: StoredLink, parameters: Iterable[tuple[str, float]]) -> None:
    """Set what differs; a link that cannot change a parameter may still be run at its own."""
    for name, value in parameters:
        own = np.asarray(link.live_settings[name].numpy())
        if own.dtype.type(value) != own:
            change_setting(link, name, value)


@contextlib.contextmanager
def restoring(*links: StoredLink) -> Iterator[None]:
    """Leave the links' settings as they were found."""
    settings = [current_settings(link).items() for link in links]
    try:
        yield
    finally:
        for link, values in zip(links, settings, strict=True):
            apply_settings(link, values)


def whole_state(link: StoredLink) -> list[np.ndarray]:
    """Every setting and weight, in the order that the identity of a stored sweep presumes."""
    own = _listed(link, _trained_settings(link))
    listed = {id(variable) for variable in own}
    return [v.numpy() for v in own + [w for w in link.weights if id(w) not in listed]]


def _trained_settings(link: StoredLink) -> list[str]:
    return [name for name, v in link.live_settings.items() if isinstance(v, keras.Variable)]


def _other_weights(link: StoredLink) -> tuple[list[Any], list[Any]]:
    """The trainable and other weights that a subclass has added to the link itself."""
    settings = {id(variable) for variable in link.live_settings.values()}
    trainable, others = ([v for v in own if id(v) not in settings] for own in own_weights(link))
    return trainable, others


def _listed(link: StoredLink, trained: list[str]) -> list[Any]:
    """The link's own weights and all its settings, if those named were trained."""
    settings, (trainable, others) = link.live_settings, _other_weights(link)
    fixed = [variable for name, variable in settings.items() if name not in trained]
    return [*(settings[name] for name in trained), *trainable, *fixed, *others]
