"""Stages that were made for another frame. Their shapes may fit, and the curve be wrong."""

import keras
import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Demapper

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pilot_patterns import PilotLattice
from zak_sionna.dd.pilots import Pilots
from zak_sionna.frames.stages import Stages, accepts, within
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.base import Layer, antennas_of
from zak_sionna.layers.constellation import points_of
from zak_sionna.layers.estimators import LMMSEEstimator
from zak_sionna.layers.interfaces import Equalizer, PilotedLayer
from zak_sionna.layers.thp import FoldingDemapper, FoldingEqualizer, THPrecoder
from zak_sionna.numerics.modulo import period_of


def check_stages(stages: Stages, pilots: Pilots | PilotLattice, antennas: Antennas) -> None:
    for name, stage in stages.items():
        _check_pilots(name, stage, pilots)
        if name in ("grid_mapper", "estimator", "equalizer"):
            _check_antennas(name, stage, antennas.at_receiver)
        elif name in ("precoder", "dd_channel"):
            _check_antennas(name, stage, antennas)
    check_same_grid("dd_channel", stages.get("dd_channel"), pilots.grid)


def _check_pilots(name: str, stage: keras.Layer, pilots: Pilots | PilotLattice) -> None:
    for prior in within(LMMSEEstimator, stage):
        if prior.pilots.grid != pilots.grid:
            raise ValueError(
                f"{name} has a prior for {prior.pilots.grid}: make it for the link's {pilots.grid}."
            )
    if not isinstance(stage, PilotedLayer):
        return
    for part, what in ("data_mask", "data lie elsewhere"), ("pilot", "pilot is another"):
        own, wanted = (np.asarray(getattr(x, part, x)) for x in (stage.pilots, pilots))
        if not np.array_equal(own, wanted):
            raise ValueError(
                f"{name} was made for {stage.pilots}, whose {what} than the link's: make it for "
                f"{pilots}."
            )


def check_same_grid(name: str, stage: object, grid: DDGrid) -> None:
    """For the stages whose result depends on the pulse or the periods, which no shape shows."""
    if isinstance(own := getattr(stage, "grid", None), DDGrid) and own != grid:
        raise ValueError(f"{name} was made for {own}: make it for the link's {grid}.")


def _check_antennas(name: str, stage: keras.Layer, antennas: Antennas) -> None:
    """One of our layers would take antennas that it was not told of for a batch."""
    if not isinstance(stage, Layer) or isinstance(stage, SionnaLayer):
        return
    own, first = antennas_of(stage), name == "grid_mapper"  # which does not depend on the receiver
    if own.shape[first:] != antennas.shape[first:] or own.has_axes != antennas.has_axes:
        wanted = ", ".join(f"{key}={count}" for key, count in antennas.keywords.items())
        raise ValueError(
            f"{name} was made for {own.keywords or 'one antenna'}: in this link, make it with "
            f"{wanted or 'neither num_rx_ant nor num_tx_ant'}."
        )


def check_modulation_order(name: str, stage: object, num_bits_per_symbol: int) -> None:
    holder = (
        getattr(stage.block, "constellation", None) if isinstance(stage, SionnaLayer) else stage
    )
    if (own := getattr(holder, "num_bits_per_symbol", None)) not in (None, num_bits_per_symbol):
        raise ValueError(
            f"{name} has {own} bits a symbol and the link {num_bits_per_symbol}: give the link "
            f"num_bits_per_symbol={own}, or change the {name}."
        )


def check_modulo_stages(stages: Stages, points: tf.Tensor) -> None:
    """Under Tomlinson-Harashima precoding (THP), all must use the same modulo period."""
    period_of(points)
    for name, stage in stages.items():
        if name in ("constellation", "mapper") and stage.trainable_weights:
            raise ValueError(
                f"{name} is trainable, and would leave the square grid that THPrecoder's modulo "
                "needs: leave it out, or use RZFPrecoder."
            )
        for layer in within(keras.Layer, stage):
            if isinstance(layer, Equalizer) and not isinstance(layer, FoldingEqualizer):
                raise ValueError(
                    f"{name} holds a {type(layer).__name__}, which would take the lattice offsets "
                    "of THPrecoder for errors: use FoldingEqualizer, or leave it out."
                )
            has_modulo = isinstance(layer, THPrecoder | FoldingEqualizer | FoldingDemapper)
            if has_modulo and not (accepts(stage, "points") or _has_points(layer, points)):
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


def _has_points(layer: Layer, points: tf.Tensor) -> bool:
    own = points_of(layer, None)
    return own.shape == points.shape and np.allclose(own, points, atol=1e-5)
