"""Sphinx settings. Build with: sphinx-build -W docs site"""

import inspect
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util.inspect import stringify_signature

import zak_sionna

DOCS = Path(__file__).parent

project = "zak_sionna"
release = zak_sionna.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"

add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Inputs", "params_style"), ("Outputs", "params_style")]
napoleon_use_ivar = True
python_maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"


def copy_tutorials(app: Sphinx) -> None:
    """Sphinx reads nothing outside docs/, so it gets copies, which git ignores."""
    originals, copies = DOCS.parent / "tutorials", DOCS / "tutorials"
    copies.mkdir(exist_ok=True)
    (copies / ".gitignore").write_text("*\n")
    for copy in copies.glob("*.ipynb"):
        copy.unlink()
    for notebook in originals.glob("*.ipynb"):
        text = notebook.read_text("utf-8").replace("](../docs/", "](../")
        (copies / notebook.name).write_text(text, "utf-8")


def keep_outputs_in_the_site(app: Sphinx) -> None:
    """MyST-NB would leave a folder beside the site, in the root of the project."""
    app.env.mystnb_config.output_folder = str(app.doctreedir / "notebooks")


def link_to_copies(app: Sphinx, page: str, source: list[str]) -> None:
    """A page links to the notebook itself, for Markdown viewers."""
    source[0] = source[0].replace("../tutorials/", "tutorials/")


def constructor_signature(
    app: Sphinx, kind: str, name: str, item: Any, *event: Any
) -> tuple[str, None] | None:
    """Keras's ``__new__`` would show every layer as ``(*args, **kwargs)``."""
    if kind != "class" or issubclass(item, tuple):
        return None
    if item.__init__ is object.__init__:
        return "", None
    _, *parameters = inspect.signature(item.__init__).parameters.values()
    return stringify_signature(inspect.Signature(parameters), show_annotation=False), None


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", copy_tutorials)
    app.connect("builder-inited", keep_outputs_in_the_site)
    app.connect("source-read", link_to_copies)
    app.connect("autodoc-process-signature", constructor_signature)
