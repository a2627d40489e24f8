"""Tomlinson-Harashima precoding (THP) in a link: the modulo operation in all of its stages."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Demapper

from zak_sionna.arguments import checks
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.constellation import points_of
from zak_sionna.layers.interfaces import Equalizer
from zak_sionna.layers.internals import layers_within
from zak_sionna.layers.thp import FoldingDemapper, FoldingEqualizer, THPrecoder
from zak_sionna.links.mapping import Mapping
from zak_sionna.links.stage_checks import check_layer
from zak_sionna.links.stages import accepts
from zak_sionna.numerics.modulo import modulo, period_of

_MODULO_LAYERS = (THPrecoder, FoldingEqualizer, FoldingDemapper)


class ModuloMapping(Mapping):
    def wrapped(self, x: tf.Tensor) -> tf.Tensor:
        return modulo(x, period_of(self.points()))


def uses_modulo(stages: dict[str, Any]) -> bool:
    """Whether the precoder given is a :class:`THPrecoder`, or holds one."""
    if (precoder := stages.get("precoder")) is None:
        return False
    check_layer("precoder", precoder)
    return any(isinstance(layer, THPrecoder) for layer in layers_within(precoder))


def check_modulo_stages(stages: dict[str, Any], points: tf.Tensor) -> None:
    """All must use the same modulo period, or the error rates would be silently wrong."""
    period_of(points)
    for name, stage in stages.items():
        check_layer(name, stage)
        if name in ("constellation", "mapper") and stage.trainable_weights:
            raise ValueError(
                f"{name} is trainable, and would leave the square grid that THPrecoder's modulo "
                "needs: leave it out, or use RZFPrecoder."
            )
        for layer in layers_within(stage):
            if isinstance(layer, Equalizer) and not isinstance(layer, FoldingEqualizer):
                raise ValueError(
                    f"{name} holds a {type(layer).__name__}, which would take the lattice offsets "
                    "of THPrecoder for errors: use FoldingEqualizer, or leave it out."
                )
            is_untold = isinstance(layer, _MODULO_LAYERS) and not accepts(stage, "points")
            if is_untold and not _same(points_of(layer, None), points):
                raise ValueError(
                    f"{name} holds a {type(layer).__name__} for another constellation than the "
                    "link's: give its call an argument points, and pass that on."
                )
            if isinstance(layer, SionnaLayer) and isinstance(layer.block, Demapper):
                checks.warn(
                    f"{name} holds Sionna's Demapper, whose LLRs ignore THPrecoder's modulo "
                    "operation and are overconfident at the edges: use FoldingDemapper, or leave "
                    "it out."
                )


def _same(first: tf.Tensor, second: tf.Tensor) -> bool:
    return first.shape == second.shape and np.allclose(first, second, atol=1e-5)
