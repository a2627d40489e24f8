"""A user's text in a plot."""

from matplotlib.artist import Artist
from matplotlib.text import Text


def show_invalid_formulas_as_text(artist: Artist) -> None:
    """Matplotlib typesets what stands between two dollar signs, and raises if it cannot."""
    for text in artist.findobj(Text):
        if isinstance(text, Text) and "$" in text.get_text():
            try:
                text.get_window_extent()
            except ValueError:
                text.set_parse_math(False)
