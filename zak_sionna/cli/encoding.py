"""Output for consoles and pipes that are not in UTF-8."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "zak_sionna.spell"
_SPELLINGS = {"−": "-", "×": "x", "·": "*", "μ": "u", "±": "+-", "≤": "<=", "≥": ">=", "≈": "~"}
_SPELLINGS |= dict.fromkeys("‐‒–—", "-")


def spell_what_cannot_be_shown() -> None:
    """Let standard output and error write ``-10`` for ``−10`` and ``nu`` for ``ν`` if they must."""
    codecs.register_error(_HANDLER, _spell_all)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spell_all(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text = unicodedata.normalize("NFKC", error.object[error.start : error.end])
    return "".join(map(_spell, text)), error.end


def _spell(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK") and character not in _SPELLINGS:
        return name.split()[-1].lower() if character.islower() else name.split()[-1].title()
    return _SPELLINGS.get(character, character).encode("ascii", "backslashreplace").decode()
