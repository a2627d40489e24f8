"""What a link checks of the layers that it is given as stages."""

import inspect
from typing import Any

import keras
import numpy as np
from sionna.phy import Block
from sionna.phy.mapping import Constellation

from zak_sionna.arguments import checks
from zak_sionna.arguments.antennas import Antennas
from zak_sionna.dd.grid import DDGrid
from zak_sionna.dd.pilot_patterns import share_under_data
from zak_sionna.dd.pilots import Pilots
from zak_sionna.layers.adapter import SionnaLayer
from zak_sionna.layers.base import Layer, antennas_of
from zak_sionna.layers.equalizers import OneTapEqualizer
from zak_sionna.layers.estimators import LMMSEEstimator
from zak_sionna.layers.interfaces import PilotedLayer
from zak_sionna.layers.internals import layers_within
from zak_sionna.links.parts import parts_of
from zak_sionna.links.stages import accepts


def fixes_pdr(name: str, stage: Any) -> bool:
    """Whether a stage depends on the pilot's power, but cannot be told of it."""
    if not isinstance(stage, keras.layers.Layer) or accepts(stage, "pdr_db"):
        return False
    holds_such_a_layer = any(map(_uses_pdr, layers_within(stage)))
    return holds_such_a_layer or name in ("grid_mapper", "estimator")


def _uses_pdr(layer: keras.layers.Layer) -> bool:
    if isinstance(layer, OneTapEqualizer):
        return share_under_data(layer.pilots) > 0
    return accepts(layer, "pdr_db")


def priors_within(stage: Any) -> list[LMMSEEstimator]:
    return [layer for layer in layers_within(stage) if isinstance(layer, LMMSEEstimator)]


def warn_if_prior_ignores_precoder(estimator: Any, channel: Any) -> None:
    """Only a warning, since the stage may allow for the precoder by itself."""
    if any(prior.channel.max_delay == channel.max_delay for prior in priors_within(estimator)):
        checks.warn(
            "estimator has a prior for the channel before precoding, but the receiver sees about "
            "one tap, so its estimate and its LLRs would be poor: use PilotEstimator."
        )


def check_layout(name: str, stage: Any, pilots: Pilots) -> None:
    """With as many data carriers elsewhere, the shapes would fit and the curve be wrong."""
    if not isinstance(stage, keras.layers.Layer):
        return
    for prior in priors_within(stage):
        if prior.pilots.grid != pilots.grid:
            raise ValueError(
                f"{name} has a prior for {prior.pilots.grid}: make it for the link's {pilots.grid}."
            )
    if not isinstance(stage, PilotedLayer):
        return
    for part, what in ("data_mask", "data lie elsewhere"), ("pilot", "pilot is another"):
        if not np.array_equal(getattr(stage.pilots, part), getattr(pilots, part)):
            raise ValueError(
                f"{name} was made for {stage.pilots}, whose {what} than the link's: make it for "
                f"{pilots}."
            )


def check_layer(name: str, stage: Any) -> None:
    if isinstance(stage, keras.layers.Layer):
        return
    remedy = "give a keras.layers.Layer"
    if isinstance(stage, Constellation):
        remedy = "give mapper=SionnaLayer(Mapper, constellation=...) in its place"
    elif isinstance(stage, Block):
        remedy = f"give SionnaLayer({type(stage).__name__}, ...) with the block's arguments"
    raise TypeError(f"{name}={stage!r} is not a Keras layer: {remedy}.")


def check_same_grid(name: str, stage: Any, grid: DDGrid) -> None:
    """For the stages whose result depends on the pulse or the periods, which no shape shows."""
    if isinstance(own := getattr(stage, "grid", None), DDGrid) and own != grid:
        raise ValueError(f"{name} was made for {own}: make it for the link's {grid}.")


def check_antennas(name: str, stage: Any, antennas: Antennas) -> None:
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


def check_order(name: str, stage: Any, num_bits_per_symbol: int) -> None:
    holder = (
        getattr(stage.block, "constellation", None) if isinstance(stage, SionnaLayer) else stage
    )
    if (own := getattr(holder, "num_bits_per_symbol", None)) not in (None, num_bits_per_symbol):
        raise ValueError(
            f"{name} has {own} bits a symbol and the link {num_bits_per_symbol}: give the link "
            f"num_bits_per_symbol={own}, or change the {name}."
        )


def check_receiver_stage(
    link: Any, arguments: inspect.BoundArguments, has_own_transmit: bool
) -> None:
    given, parameters = parts_of(link).stages.given, arguments.signature.parameters
    changed = {
        name
        for name in parameters.keys() & {"perfect_csi", "interpolation", "num_iter"}
        if (value := arguments.arguments[name]) != parameters[name].default
        and (name, value) != ("num_iter", 1)
    }
    unused = sorted(changed | (given & {"estimator", "equalizer", "demapper"}))
    if unused := unused + [f"{type(link).__name__}.transmit"] * has_own_transmit:
        raise ValueError(
            f"receiver does all from the received frame to the LLRs, so {' and '.join(unused)} "
            "would have no effect: leave out the one or the other."
        )


def check_synchronization(link: Any, antennas: Antennas) -> None:
    for is_given, what, reason in (
        (link.perfect_csi, "perfect_csi=True", "perfect CSI knows the timing already"),
        (antennas.num_tx > 1, f"num_tx_ant={antennas.num_tx}", "one antenna sends the preamble"),
        (
            getattr(link, "csit", None) is not None,
            "this csit",
            "only perfect CSIT tells the transmitter where the receiver will lock",
        ),
    ):
        if is_given:
            raise ValueError(
                f"synchronize=True is not supported with {what}, since {reason}: leave one out."
            )
