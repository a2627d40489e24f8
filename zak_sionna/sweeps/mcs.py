"""The modulation and coding schemes (MCS) of NR, and a link at several of them."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sionna.phy.nr.utils import decode_mcs_index

from zak_sionna.arguments import checks
from zak_sionna.frames.codes.blocks import MIN_BLOCK, TooFewBitsError
from zak_sionna.links.base import Link
from zak_sionna.links.origin import origin_of
from zak_sionna.links.replacing import replaced
from zak_sionna.sweeps.limits import MCS_TABLE_SIZES
from zak_sionna.sweeps.tally import Point


@dataclass(frozen=True)
class MCS:
    """A row of table 1 or 2 of TS 38.214 for the PDSCH."""

    table: int
    index: int
    num_bits_per_symbol: int
    coderate: float

    def __str__(self) -> str:
        return f"{2**self.num_bits_per_symbol}-QAM, rate {round(1024 * self.coderate, 1):g}/1024"

    @property
    def bits(self) -> float:
        return self.num_bits_per_symbol * self.coderate


@functools.cache
def mcs_table(table: int) -> list[MCS]:
    indices = np.arange(MCS_TABLE_SIZES[table], dtype=np.int32)
    orders, rates = map(np.asarray, decode_mcs_index(indices, table, is_pusch=False))
    return [MCS(table, i, int(orders[i]), float(rates[i])) for i in range(len(indices))]


class LinkAtEachMCS:
    """What a sweep runs in place of a link that it has been given.

    Attributes:
        links: By the MCS's index.
        families: For each index, those whose links differ from its own in their code alone.
    """

    def __init__(self, name: str, link: Any, indices: Sequence[int], table: int) -> None:
        if not isinstance(link, Link):
            raise TypeError(
                f"mcs={list(indices)} cannot reach the code inside links[{name!r}]: give a Link, "
                "or leave mcs out."
            )
        self.given, self.table = link, table
        self.links = {index: _at(name, link, mcs_table(table)[index]) for index in indices}
        # A subclass may use its code anywhere.
        is_ours = type(link).__module__.startswith("zak_sionna.")
        keys = {
            index: (x.num_bits_per_symbol, origin_of(x).key) if is_ours else index
            for index, x in self.links.items()
        }
        self.families = {i: tuple(j for j in keys if keys[j] == keys[i]) for i in keys}
        self.shares_programs = is_ours
        self.shares_runs = is_ours and not any(x.stops_early for x in self.links.values())


class SweptLink:
    """Base of an entry that does more with its link, ``swept``, than send lone frames."""

    swept: Any


class Variants:
    """What a sweep runs for an entry at each Doppler shift and offset.

    Attributes:
        given: The user's link or sequence.
    """

    def __init__(self, given: Any, own: Mapping[str, float]) -> None:
        self.given, self._own, self._by_place = given, own, dict[tuple[float, ...], Any]()

    def __iter__(self) -> Iterator[Any]:
        return iter({id(x): x for x in self._by_place.values()}.values())

    def add(self, settings: Mapping[str, float], variant: Any) -> None:
        self._by_place[self._place(settings)] = variant

    def at(self, settings: Mapping[str, float]) -> Any:
        return self._by_place[self._place(settings)]

    def completed(self, settings: Mapping[str, float | None]) -> dict[str, float]:
        """With the user's link's own value of each setting that the sweep does not give."""
        return {**self._own, **checks.given(**settings)}

    def _place(self, settings: Mapping[str, float]) -> tuple[float, ...]:
        return tuple(settings[name] for name in self._own)


def variant_at(swept: Any, point: Point) -> Any:
    return swept.at(dict(point.parameters)) if isinstance(swept, Variants) else swept


def variants_in(*swept: Any) -> list[Any]:
    return [variant for x in swept for variant in (x if isinstance(x, Variants) else [x])]


def _at(name: str, link: Link, mcs: MCS) -> Link:
    where = f"links[{name!r}] cannot run at mcs={mcs.index} of table {mcs.table}"
    try:
        return replaced(link, (mcs.num_bits_per_symbol, mcs.coderate))
    except TooFewBitsError:
        rows = mcs_table(mcs.table)
        valid = [x.index for x in rows if round(x.bits * link.num_data_symbols) >= MIN_BLOCK]
        remedy = f"give mcs from {valid[0]} to {valid[-1]}, or use" if valid else "use"
        raise ValueError(
            f"{where}, which leaves its {link.num_data_symbols} data symbols fewer than the "
            f"{MIN_BLOCK} bits that the LDPC code needs: {remedy} a larger grid."
        ) from None
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from error


def without_sequence(swept: Any) -> Any:
    """The link of a sequence, or that at each MCS. Any other entry of a sweep is left as it is."""
    return swept.swept if isinstance(swept, SweptLink) else swept


def link_at(swept: Any, point: Point) -> Any:
    swept = without_sequence(variant_at(swept, point))
    return swept if point.mcs is None else swept.links[point.mcs]


def links_in(*swept: Any) -> list[Link]:
    """The :class:`Link` objects that run for these entries of a sweep."""
    own = map(without_sequence, variants_in(*swept))
    groups = (x.links.values() if isinstance(x, LinkAtEachMCS) else [x] for x in own)
    return [link for group in groups for link in group if isinstance(link, Link)]
