"""A link like a given one, but for another MCS, Doppler shift or offset."""

import contextlib
import copy
import inspect
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from zak_sionna.links.choices import Choices, built_with, choices_of
from zak_sionna.links.parts import parts_of
from zak_sionna.links.storage import change_setting, current_settings

_OF_ONE_CODE = ("encoder", "decoder")
_OF_ONE_MODULATION = ("constellation", "mapper", "demapper", "receiver")
_OF_ONE_FRAME = (*_OF_ONE_CODE, "grid_mapper", "estimator", "equalizer", "receiver")
_OF_ONE_OFDM_FRAME = ("modulator", "demodulator")
_NUMBERS = (int, float)
_KERAS_RECORDS = ("history", "optimizer", "loss", "compiled", "jit_compile", "run_eagerly")


class Origin(NamedTuple):
    """A link's constructor call, and what that left. What differs later was set by the user."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    attributes: dict[str, Any]
    settings: dict[str, float]


def note_origin(link: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    parts_of(link).origin = Origin(args, kwargs, _attributes(link), current_settings(link))


def _attributes(link: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(link).items() if not name.startswith("_")}


def remade(link: Any, num_bits_per_symbol: int, coderate: float, kept: Collection[str] = ()) -> Any:
    """Its constructor's call again, with the same stages, weights and later changes.

    What the link chose by itself, such as the pilots that suit an MCS, is chosen anew, but for
    the choices named in ``kept``.
    """
    fixed = [*_OF_ONE_CODE, *_OF_ONE_MODULATION * (num_bits_per_symbol != link.num_bits_per_symbol)]
    if own := sorted(parts_of(link).stages.given.intersection(fixed)):
        raise ValueError(
            f"the {' and '.join(own)} given cannot follow it to {num_bits_per_symbol} bits a "
            f"symbol at a rate of {coderate:.3g}: make a link for each MCS yourself."
        )
    given = _arguments_of(link)
    signature = given.signature
    changes = {"num_bits_per_symbol": num_bits_per_symbol, "coderate": coderate}
    given.arguments.update({k: v for k, v in changes.items() if k in signature.parameters})
    rest = {k: v for k, v in changes.items() if k not in signature.parameters}
    try:
        signature.bind(*given.args, **given.kwargs | rest)
    except TypeError:
        raise ValueError(
            f"{type(link).__name__} cannot be made for another MCS: let its constructor take "
            "num_bits_per_symbol and coderate."
        ) from None
    twin = built_with(_choices_for(link, kept), type(link), given.args, given.kwargs | rest)
    if (twin.num_bits_per_symbol, twin.coderate) != (num_bits_per_symbol, coderate):
        raise ValueError(
            f"{type(link).__name__} ignores num_bits_per_symbol or coderate: pass them on to Link."
        )
    _carry_over(link, twin)
    return twin


def follows(link: Any, name: str) -> bool:
    """Whether assigning this setting does all that building the link with it would, but choose."""
    parts = parts_of(link)
    has_wide_filters = parts.channel.doppler_limit > link.grid.doppler_period / 2
    is_sized = parts.is_sized_for_doppler or parts.radio.synchronizes or has_wide_filters
    return not is_sized and name != "timing_offset"


@contextlib.contextmanager
def with_offsets(link: Any, settings: Mapping[str, float]) -> Iterator[None]:
    """A link that is made again shares its impairments, and is sized for their offsets then."""
    offsets = parts_of(link).radio.settings
    before = {name: offsets[name].value for name in settings.keys() & offsets.keys()}
    try:
        for name in before:
            offsets[name].value = settings[name]
        yield
    finally:
        for name, value in before.items():
            offsets[name].value = value


def remade_at(link: Any, max_doppler: float | None) -> Any:
    """As :func:`remade`, for the impairments' present offsets and for this Doppler shift."""
    given = _arguments_of(link)
    if max_doppler is not None:
        model = copy.copy(link.channel)
        vars(model)["max_doppler"] = parts_of(link).channel.check_doppler(max_doppler)

        def swapped(value: Any) -> Any:
            """A subclass may take its channel under any name, or make its own."""
            if type(value) in (tuple, dict):
                items = value.items() if isinstance(value, dict) else enumerate(value)
                new = {key: model if item is link.channel else item for key, item in items}
                return new if isinstance(value, dict) else tuple(new.values())
            return model if value is link.channel else value

        given.apply_defaults()
        given.arguments.update({name: swapped(x) for name, x in given.arguments.items()})
    twin = built_with(_choices_for(link), type(link), given.args, given.kwargs)
    _carry_over(link, twin, skipped=("max_doppler",))
    return twin


def _arguments_of(link: Any) -> inspect.BoundArguments:
    call, signature = parts_of(link).origin, inspect.signature(type(link))
    given = signature.bind(*call.args, **call.kwargs)
    if "precision" in signature.parameters:
        given.arguments["precision"] = link.precision
    return given


def _choices_for(link: Any, kept: Collection[str] = ()) -> Choices:
    """A stage of the user's was made for the frame as it is, so that frame stays."""
    own, parts = choices_of(link), parts_of(link)
    tied = (*_OF_ONE_FRAME, *_OF_ONE_OFDM_FRAME * hasattr(link, "resource_grid"))
    kept = own.made if parts.stages.given.intersection(tied) else kept
    values = {name: value for name, value in own.made.items() if name in kept}
    return Choices(values, own.is_older, own.is_stored)


def _carry_over(link: Any, twin: Any, skipped: Collection[str] = ()) -> None:
    first, state = parts_of(link).origin, parts_of(twin).stages.state
    if "max_doppler" in parts_of(link).stages.state:  # a prior that follows the link goes on so
        state["max_doppler"] = parts_of(twin).channel.presumed_doppler
    for name, value in _attributes(link).items():
        is_of_a_fit = name in _KERAS_RECORDS or name.endswith("_function")
        before = first.attributes.get(name)
        # On a worker, numbers are no longer the very objects that were noted.
        is_same = before is value or (type(before) is type(value) in _NUMBERS and before == value)
        if not (is_of_a_fit or is_same):
            setattr(twin, name, value)
    for name, value in current_settings(link).items():
        if value != first.settings[name] and name not in skipped:
            change_setting(twin, name, value)
    settings = {id(v) for x in (link, twin) for v in parts_of(x).parameters.values()}
    ours, theirs = ([w for w in x.weights if id(w) not in settings] for x in (link, twin))
    if [w.shape for w in ours] != [w.shape for w in theirs]:
        raise ValueError(
            f"the weights of {type(link).__name__} do not fit another MCS: make a link for each "
            "MCS yourself."
        )
    for source, target in zip(ours, theirs, strict=True):
        target.assign(source)
