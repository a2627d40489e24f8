import inspect
import re

import pytest

import zak_sionna as zs
from tests.test_public_api import members

FORMULA = r":math:`.*?`|``.*?``"


def opens_in_words(docstring):
    line = docstring.strip().splitlines()[0]
    words = re.findall(r"\b[A-Za-z][a-z]+\b", re.sub(FORMULA, "", line))
    return len(words) >= 3 and not re.match(rf"{FORMULA}|\.\. math", line)


def public_docstrings():
    for name in zs.__all__:
        item = getattr(zs, name)
        yield name, item.__doc__
        for attribute, definitions in members(item).items() if isinstance(item, type) else ():
            for member in definitions:
                if (inspect.isfunction(member) or isinstance(member, property)) and member.__doc__:
                    yield f"{name}.{attribute}", member.__doc__


@pytest.mark.parametrize(
    "bare", ["M.", "``MN``.", "``τ_p`` in seconds.", ":math:`y = h x`, with every tap of it."]
)
def test_a_symbol_or_a_formula_is_not_taken_for_words(bare):
    assert not opens_in_words(bare)


def test_every_public_docstring_opens_in_words():
    bare = {name for name, text in public_docstrings() if not opens_in_words(text)}
    assert bare == set()


def test_no_words_are_taken_for_a_type():
    """Sphinx shows what precedes a colon as the type, in a property's first line and in Returns."""
    for name, text in public_docstrings():
        owner, _, attribute = name.partition(".")
        lines = re.findall(r"Returns:\n(.*)", text)
        if isinstance(getattr(getattr(zs, owner), attribute, None), property):
            lines.append(text.splitlines()[0])
        assert not any(": " in re.sub(FORMULA, "", line) for line in lines), name
