"""What a link stores: weights hold what was learned, and a whole model its current settings too."""

import json
import warnings
from pathlib import Path
from typing import Any, Self

import keras
import numpy as np

from zak_sionna.dd.pilots import MAX_PDR_DB
from zak_sionna.layers.base import Configured, layers_within

_SETTINGS_FILE = "settings.json"
_MAX_TRAINED_PDR_DB = 40
# On loading, the trial batch builds what Keras cannot, and runs before the weights have arrived.
_UNFOUNDED = r"`build\(\)` was called on layer|Model .* had a build config|The SNR is off"


class StoredModel(Configured, keras.Model):
    """A link, or a model that holds one."""

    def load_weights(self, *args: Any, **kwargs: Any) -> None:
        """As in Keras. A link keeps its ``max_doppler``, and takes only a trained ``pdr_db``."""
        for layer in layers_within(self):
            if isinstance(layer, StoredLink):
                layer._awaits_its_file = False
        super().load_weights(*args, **kwargs)


class StoredLink(StoredModel):
    """Keeps the settings that can be assigned out of the weights, unless they are trained.

    They are stored as an asset, which only ``load_model`` reads. Older files list them among the
    link's own weights, in the order of :meth:`_listed`.
    """

    _awaits_its_file = False

    def _setting_variables(self) -> dict[str, Any]:
        """By name: a ``tf.Variable``, which Keras does not see, or a weight if it is trained."""
        raise NotImplementedError

    def _current_settings(self) -> dict[str, float]:
        return {name: float(v.numpy()) for name, v in self._setting_variables().items()}

    def _assign_settings(self, values: dict[str, Any]) -> None:
        for name, value in values.items():
            self._setting_variables()[name].assign(value)

    def _trained_settings(self) -> list[str]:
        return [n for n, v in self._setting_variables().items() if isinstance(v, keras.Variable)]

    def _other_weights(self) -> tuple[list[Any], list[Any]]:
        """The trainable and other weights that a subclass has added to the link itself."""
        settings = {id(variable) for variable in self._setting_variables().values()}
        trainable = [v for v in self._trainable_variables if id(v) not in settings]
        return trainable, [v for v in self._non_trainable_variables if id(v) not in settings]

    def _listed(self, trained: list[str]) -> list[Any]:
        """The link's own weights and all its settings, if those named were trained."""
        settings, (trainable, others) = self._setting_variables(), self._other_weights()
        fixed = [variable for name, variable in settings.items() if name not in trained]
        return [*(settings[name] for name in trained), *trainable, *fixed, *others]

    def _state(self) -> list[np.ndarray]:
        """Every setting and weight, in the order that the identity of a stored sweep presumes."""
        own = self._listed(self._trained_settings())
        listed = {id(variable) for variable in own}
        return [v.numpy() for v in own + [w for w in self.weights if id(w) not in listed]]

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _UNFOUNDED)
            link = super().from_config(config)
        link._awaits_its_file = True
        return link

    def save_assets(self, dir_path: str) -> None:
        Path(dir_path, _SETTINGS_FILE).write_text(json.dumps(self._current_settings()))

    def load_assets(self, dir_path: str | None) -> None:
        if dir_path is not None and (file := Path(dir_path, _SETTINGS_FILE)).exists():
            self._assign_settings(json.loads(file.read_text()))

    def save_own_variables(self, store: Any) -> None:
        trainable, others = self._other_weights()
        for index, weight in enumerate(trainable + others):
            store[str(index)] = weight
        for name in self._trained_settings():
            store[name] = self._setting_variables()[name]

    def load_own_variables(self, store: Any) -> None:
        is_whole_model, self._awaits_its_file = self._awaits_its_file, False
        named = {key: np.asarray(store[key]) for key in list(store.keys())}
        values = [named.pop(str(i)) for i in range(sum(key.isdigit() for key in named))]
        trainable, others = self._other_weights()
        targets, settings = trainable + others, self._setting_variables()
        if len(values) == len(targets) + len(settings):
            trained = self._trained_settings() if is_whole_model else self._trained_in(values)
            found = dict(zip(map(id, self._listed(trained)), values, strict=True))
            named = {name: found[id(settings[name])] for name in trained}
            if is_whole_model:
                targets += settings.values()
                _allow_missing_weights(self)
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

    def _trained_in(self, values: list[np.ndarray]) -> list[str]:
        """Which settings an older file had trained. Only the order of its values tells."""
        settings, own = self._setting_variables(), self._trained_settings()
        if "pdr_db" not in settings:
            return own

        def fits(trained: list[str]) -> bool:
            pairs = list(zip(self._listed(trained), values, strict=True))
            if any(tuple(variable.shape) != value.shape for variable, value in pairs):
                return False
            found = {id(variable): value for variable, value in pairs}
            doppler, pdr = (found[id(settings[name])] for name in ("max_doppler", "pdr_db"))
            largest = _MAX_TRAINED_PDR_DB if trained else MAX_PDR_DB
            return bool(doppler >= 0 and abs(pdr) <= largest)

        other = [] if own else ["pdr_db"]
        if fits(other) and not fits(own):
            return other
        if own and fits(other):
            warnings.warn(
                f"This older file does not say whether its pdr_db was trained. It is read as "
                f"{values[0]:g} dB: if its link had train_pdr=False, set pdr_db anew.",
                stacklevel=2,
            )
        return own


def _allow_missing_weights(link: StoredLink) -> None:
    """An older link that was saved before its first call had not made its stages' weights."""

    def allow(layer: keras.layers.Layer) -> None:
        def load_if_stored(store: Any) -> None:
            del vars(layer)["load_own_variables"]
            if len(store.keys()):
                layer.load_own_variables(store)

        vars(layer)["load_own_variables"] = load_if_stored

    for layer in layers_within(link)[1:]:
        if layer.weights and not isinstance(layer, Configured):
            allow(layer)
