"""A link as it would be built for each point of a sweep.

Its pilots, its subcarrier spacing and the size of its estimator follow from the Doppler shift and
the offsets that it was built for. Assigning other values would leave those as they are.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from zak_sionna.arguments import checks
from zak_sionna.links.base import Link
from zak_sionna.links.origin import current_settings, origin_of
from zak_sionna.links.replacing import follows, replaced, with_offsets
from zak_sionna.sweeps.mcs import Variants, links_in
from zak_sionna.sweeps.sequences.sequence import FrameSequence

_DESIGNED_FOR = ("max_doppler", "frequency_offset", "timing_offset")


def at_each_point(
    given: Any, axes: Mapping[str, Sequence[Any]], swept: Callable[[Any], Any]
) -> Any:
    """``swept`` makes of a link or a sequence what the sweep runs."""
    link = given.link if isinstance(given, FrameSequence) else given
    if not isinstance(link, Link):
        return swept(given)
    own = {name: value for name, value in current_settings(link).items() if name in _DESIGNED_FOR}
    built_for, as_given = origin_of(link).settings, functools.cache(lambda: swept(given))
    has_uplink = isinstance(given, FrameSequence) and given.csit == "tdd"
    sizing = [name for name in own if has_uplink or not follows(link, name)]
    variants, by_design = Variants(given, own), dict[Hashable, Any]()
    for values in itertools.product(*(axes[name] for name in own)):
        place = own | checks.given(**dict(zip(own, values, strict=True)))
        changes = {k: v for k, v in place.items() if np.float32(v) != np.float32(built_for[k])}
        chooses = "max_doppler" in changes and origin_of(link).choices
        with with_offsets(link, place):
            if chooses or changes.keys() & sizing:
                twin = replaced(link, max_doppler=changes.get("max_doppler"))
                variant = swept(twin if given is link else replace(given, link=twin))
            else:
                variant = as_given()
        # Links of one design differ only in variables, so they share a compiled program.
        design = *(place[name] for name in sizing), *(origin_of(x).key for x in links_in(variant))
        variants.add(place, by_design.setdefault(design, variant))
    return variants
