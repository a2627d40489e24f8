"""What ``transform_precoding`` changes in an OFDM link."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from zak_sionna.arguments.antennas import Antennas
from zak_sionna.dd.spreading import DFTSpreading
from zak_sionna.links.ofdm.layout import OFDMLayout
from zak_sionna.links.spread.frame import Frame


def check_options(antennas: Antennas, interpolation: str, stages: dict[str, Any]) -> None:
    given = [f"{name}={count}" for name, count in antennas.arguments.items()]
    given += [f"interpolation={interpolation!r}"] * (interpolation != "lmmse")
    given += [x for x in ("grid_mapper", "estimator", "equalizer") if stages.get(x) is not None]
    if given:
        raise ValueError(
            f"{given[0]} is not supported with transform_precoding=True, whose receiver estimates "
            "and equalizes one antenna's whole frame: leave one of them out."
        )


def check_pilot_symbols(layout: OFDMLayout) -> None:
    if layout.pilot_spacing[1] != 1 or layout.num_data_symbols < 1:
        raise ValueError(
            f"pilot_spacing={layout.pilot_spacing} does not suit transform_precoding=True, whose "
            "pilots fill whole symbols with data between them: give (symbols, 1)."
        )


def frame_for(layout: OFDMLayout, dtype: tf.DType) -> Frame:
    """The pilots are a Zadoff-Chu sequence, which is flat in time and in frequency."""
    mask, size = layout.pilot_mask, layout.num_subcarriers
    n, count = np.arange(size), int(mask.sum())
    pilot = mask * np.exp(-1j * np.pi * n * (n + size % 2) / size) / math.sqrt(count)
    spreading, energy = DFTSpreading(*mask.shape), count * layout.pilot_power
    return Frame(spreading, pilot, ~mask, lambda: tf.constant(energy, dtype), layout.data_order)
