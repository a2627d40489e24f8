"""What is public must keep working, so it changes only on purpose.

After adding to it, run ``python -m tests.test_public_api > tests/public_api.txt``.
"""

import inspect
import re

import typer

import zak_sionna as zs
from tests.helpers import ROOT
from zak_sionna.cli import app

KERAS_HOOKS = {"build", "get_config", "from_config", "load_weights"}
KERAS_HOOKS |= {"save_assets", "load_assets", "save_own_variables", "load_own_variables"}
CALLS = {"call", "__call__"}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def members(cls):
    """The public names that our own classes give to ``cls``, each with its definitions."""
    found = {}
    for base in cls.__mro__:
        for name, member in vars(base).items() if base.__module__.startswith("zak_sionna") else ():
            if name in CALLS or not (name.startswith("_") or name in KERAS_HOOKS):
                found.setdefault(name, []).append(member)
    if "call" in found:
        del found["__call__"]
    return dict(sorted(found.items()))


def surface():
    for name in sorted(zs.__all__):
        item = getattr(zs, name)
        if not isinstance(item, type):
            yield name + signature(item)
            continue
        fields = getattr(item, "_fields", None)
        yield name + (f"({', '.join(fields)})" if fields else signature(item.__init__))
        arguments = fields or inspect.signature(item.__init__).parameters
        for attribute, (member, *_) in members(item).items():
            if inspect.isfunction(member):
                yield f"    .{attribute}{signature(member)}"
            elif attribute not in arguments:
                yield f"    .{attribute}" + (f" = {member}" if attribute == "STAGES" else "")
    for name, command in typer.main.get_command(app).commands.items():
        yield f"zak-sionna {name}"
        yield from (f"    {parameter.opts[0]}" for parameter in command.params)


def test_names_arguments_defaults_and_flags_are_those_on_record():
    record = (ROOT / "tests" / "public_api.txt").read_text("utf-8")
    assert list(surface()) == record.splitlines()


def test_the_reference_has_every_public_name_once():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "api").glob("*.md"))
    assert sorted(re.findall(r"auto(?:class|function):: (\w+)", pages)) == sorted(zs.__all__)


def test_every_public_method_and_property_has_a_docstring():
    classes = [item for name in zs.__all__ if isinstance(item := getattr(zs, name), type)]
    undocumented = [
        f"{cls.__name__}.{name}"
        for cls in classes
        for name, definitions in members(cls).items()
        if name not in CALLS
        and (inspect.isfunction(definitions[0]) or isinstance(definitions[0], property))
        and not any(definition.__doc__ for definition in definitions)
    ]
    assert undocumented == []


if __name__ == "__main__":
    print(*surface(), sep="\n")
