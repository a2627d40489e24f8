"""A link like a given one, but with another modulation and code rate."""

import inspect
from typing import Any, NamedTuple

from zak_sionna.links.parts import parts_of
from zak_sionna.links.storage import change_setting, current_settings

_OF_ONE_CODE = ("encoder", "decoder")
_OF_ONE_MODULATION = ("constellation", "mapper", "demapper", "receiver")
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


def remade(link: Any, num_bits_per_symbol: int, coderate: float) -> Any:
    """Its constructor's call again, with the same stages, weights and later changes.

    What the link chose by itself, such as the pilots that suit an MCS, is chosen anew.
    """
    fixed = [*_OF_ONE_CODE, *_OF_ONE_MODULATION * (num_bits_per_symbol != link.num_bits_per_symbol)]
    if own := sorted(parts_of(link).stages.given.intersection(fixed)):
        raise ValueError(
            f"the {' and '.join(own)} given cannot follow it to {num_bits_per_symbol} bits a "
            f"symbol at a rate of {coderate:.3g}: make a link for each MCS yourself."
        )
    call, signature = parts_of(link).origin, inspect.signature(type(link))
    given = signature.bind(*call.args, **call.kwargs)
    changes = {"num_bits_per_symbol": num_bits_per_symbol, "coderate": coderate}
    changes |= {"precision": link.precision} if "precision" in signature.parameters else {}
    given.arguments.update({k: v for k, v in changes.items() if k in signature.parameters})
    rest = {k: v for k, v in changes.items() if k not in signature.parameters}
    try:
        signature.bind(*given.args, **given.kwargs | rest)
    except TypeError:
        raise ValueError(
            f"{type(link).__name__} cannot be made for another MCS: let its constructor take "
            "num_bits_per_symbol and coderate."
        ) from None
    twin = type(link)(*given.args, **given.kwargs | rest)
    if (twin.num_bits_per_symbol, twin.coderate) != (num_bits_per_symbol, coderate):
        raise ValueError(
            f"{type(link).__name__} ignores num_bits_per_symbol or coderate: pass them on to Link."
        )
    _carry_over(link, twin)
    return twin


def _carry_over(link: Any, twin: Any) -> None:
    first = parts_of(link).origin
    for name, value in _attributes(link).items():
        is_of_a_fit = name in _KERAS_RECORDS or name.endswith("_function")
        before = first.attributes.get(name)
        # On a worker, numbers are no longer the very objects that were noted.
        is_same = before is value or (type(before) is type(value) in _NUMBERS and before == value)
        if not (is_of_a_fit or is_same):
            setattr(twin, name, value)
    for name, value in current_settings(link).items():
        if value != first.settings[name]:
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
