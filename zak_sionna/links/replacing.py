"""A link like a given one, with another MCS or Doppler shift."""

import contextlib
import copy
import inspect
from collections.abc import Collection, Iterator, Mapping
from typing import Any, TypeVar

from zak_sionna.frames.codes.harq import has_redundancy_versions
from zak_sionna.frames.codes.sionna_codes import ldpc_like
from zak_sionna.frames.codes.transport_block import transport_decoder
from zak_sionna.frames.stages import accepts
from zak_sionna.links.base import Link
from zak_sionna.links.frame_link import FrameLink
from zak_sionna.links.origin import (
    Origin,
    built_from,
    current_settings,
    origin_of,
    public_attributes,
)
from zak_sionna.links.storage import change_setting, impairment_settings

L = TypeVar("L", bound=Link)

_OF_ONE_CODE = ("encoder", "decoder")
_OF_ONE_MODULATION = ("constellation", "mapper", "demapper", "receiver")
_OF_ONE_FRAME = ("grid_mapper", "estimator", "equalizer", "receiver")
_OF_ONE_OFDM_FRAME = ("modulator", "demodulator")
_NUMBERS = (int, float)
_KERAS_RECORDS = ("history", "optimizer", "loss", "compiled", "jit_compile", "run_eagerly")


def replaced(
    link: L,
    mcs: tuple[int, float] | None = None,
    max_doppler: float | None = None,
    kept: Collection[str] = (),
) -> L:
    """Its constructor's call again, with the same stages, weights and later changes.

    It is sized for its impairments' present offsets. What it chose by itself, such as the pilots
    that suit an MCS, is chosen anew, but for the choices named in ``kept``.

    Args:
        mcs: The bits of a symbol and the code rate.
    """
    origin, signature = origin_of(link), inspect.signature(type(link))
    call = signature.bind(*origin.args, **origin.kwargs)
    if "precision" in signature.parameters:
        call.arguments["precision"] = link.precision
    if max_doppler is not None:
        _replace_channel(link, call, max_doppler)
    # A stage of the user's was made for the frame as it is, so that frame stays.
    tied = (*_OF_ONE_FRAME, *_OF_ONE_OFDM_FRAME * hasattr(link, "resource_grid"))
    if link.given_stages & {*tied, *_OF_ONE_CODE * (mcs is None)}:
        kept = origin.choices

    def built(**changes: Any) -> L:
        choices = {name: value for name, value in origin.choices.items() if name in kept}
        call.arguments.update({k: changes.pop(k) for k in changes.keys() & signature.parameters})
        try:
            signature.bind(*call.args, **call.kwargs | changes)
        except TypeError:
            raise ValueError(
                f"{type(link).__name__} cannot be made for another MCS: let its constructor take "
                "num_bits_per_symbol and coderate, and any stages."
            ) from None
        again = Origin(choices, origin.is_older, origin.is_stored)
        return built_from(again, type(link), call.args, call.kwargs | changes)

    twin = built() if mcs is None else _at_mcs(link, built, *mcs)
    _carry_over(link, twin, skipped=["max_doppler"] * (mcs is None))
    return twin


def stages_of_one_modulation(link: Link) -> list[str]:
    """Those of the user's that cannot follow it to another. One that takes ``points`` can."""
    given = [name for name in _OF_ONE_MODULATION if name in link.given_stages]
    return [x for x in given if x != "receiver" or not accepts(getattr(link, x), "points")]


def _at_mcs(link: L, built: Any, num_bits_per_symbol: int, coderate: float) -> L:
    code = [name for name in _OF_ONE_CODE if name in link.given_stages]
    fixed = [] if has_redundancy_versions(link.coded_modulation.code) else [*code]
    if num_bits_per_symbol != link.num_bits_per_symbol:
        fixed += stages_of_one_modulation(link)
    if fixed:
        raise ValueError(
            f"the {' and '.join(sorted(fixed))} given cannot follow it to {num_bits_per_symbol} "
            f"bits a symbol at a rate of {coderate:.3g}: make a link for each MCS yourself."
        )
    mcs = link._arguments_for(num_bits_per_symbol, coderate)  # noqa: SLF001
    twin = built(**mcs, **dict.fromkeys(code))
    if (twin.num_bits_per_symbol, twin.coderate) != (num_bits_per_symbol, coderate):
        raise ValueError(
            f"{type(link).__name__} ignores num_bits_per_symbol or coderate: pass them on to Link."
        )
    if code and link.coded_modulation.code.has_crc:
        return built(**mcs, encoder=None, decoder=transport_decoder(twin.encoder, link.decoder))
    return built(**mcs, **ldpc_like(link.encoder, link.decoder, twin.encoder)) if code else twin


def _replace_channel(link: Link, call: inspect.BoundArguments, max_doppler: float) -> None:
    model = copy.copy(link.channel)
    vars(model)["max_doppler"] = link.channel_source.check_doppler(max_doppler)

    def swapped(value: Any) -> Any:
        """A subclass may take its channel under any name, or make its own."""
        if type(value) is dict:
            return {key: swapped(item) for key, item in value.items()}
        if type(value) is tuple:
            return tuple(map(swapped, value))
        return model if value is link.channel else value

    call.apply_defaults()
    call.arguments.update({name: swapped(x) for name, x in call.arguments.items()})


def follows(link: Link, name: str) -> bool:
    """Whether assigning this setting does all that building the link with it would, but choose."""
    has_wide_filters = link.channel_source.doppler_limit > link.grid.doppler_period / 2
    synchronizes = isinstance(link, FrameLink) and link.frame_config.preamble is not None
    is_sized = link.is_sized_for_doppler or synchronizes or has_wide_filters
    return not is_sized and name != "timing_offset"


@contextlib.contextmanager
def with_offsets(link: Link, settings: Mapping[str, float]) -> Iterator[None]:
    """A link that is made again shares its impairments, and is sized for their offsets then."""
    offsets = impairment_settings(link)
    before = {name: offsets[name].value for name in settings.keys() & offsets.keys()}
    try:
        for name in before:
            offsets[name].value = settings[name]
        yield
    finally:
        for name, value in before.items():
            offsets[name].value = value


def _carry_over(link: Link, twin: Link, skipped: Collection[str]) -> None:
    origin = origin_of(link)
    if isinstance(link, FrameLink):  # a prior that follows the link goes on so
        twin.rx.tells_doppler |= link.rx.tells_doppler
    for name, value in public_attributes(link).items():
        is_of_a_fit = name in _KERAS_RECORDS or name.endswith("_function")
        before = origin.attributes.get(name)
        # On a worker, numbers are no longer the very objects that were noted.
        is_same = before is value or (type(before) is type(value) in _NUMBERS and before == value)
        if not (is_of_a_fit or is_same):
            setattr(twin, name, value)
    for name, value in current_settings(link).items():
        if value != origin.settings[name] and name not in skipped:
            change_setting(twin, name, value)
    settings = {id(v) for x in (link, twin) for v in x.live_settings.values()}
    ours, theirs = ([w for w in x.weights if id(w) not in settings] for x in (link, twin))
    if [w.shape for w in ours] != [w.shape for w in theirs]:
        raise ValueError(
            f"the weights of {type(link).__name__} do not fit another MCS: make a link for each "
            "MCS yourself."
        )
    for source, target in zip(ours, theirs, strict=True):
        target.assign(source)
