"""The site's settings. `sphinx-build -W docs site` builds it, and `site/index.html` opens with no server or network."""

import sys
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.highlighting import lexers

import torchlattice

sys.path.insert(0, str(Path(__file__).parent))

project = "torchlattice"
release = torchlattice.__version__
exclude_patterns = ["_site"]
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "_site.code_links",
    "_site.mathml",
    "_site.navigation",
    "_site.notebooks",
    "_site.reference",
]

# Markdown as GitHub reads it, where "$5 or $10" is not mathematics.
myst_enable_extensions = ["dollarmath", "strikethrough"]
myst_dmath_allow_space = False
myst_dmath_allow_digits = False
myst_fence_as_directive = ["math"]
myst_heading_anchors = 6
smartquotes_action = "D"  # dashes alone, since a reader may copy a quoted value from the prose
highlight_language = "text"
lexers["csv"] = TextLexer()  # Pygments has none

# A docstring gives shapes and units in words, which say more than the annotations do.
default_role = "code"
autodoc_typehints = "none"
napoleon_numpy_docstring = False
napoleon_use_param = False  # so that "lower, upper: ..." stays one item
napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "furo"
html_title = "torchlattice"
pygments_dark_style = "github-dark"  # the default underlines modules, as if they were links
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
html_use_index = False
html_show_search_summary = False  # a summary has to fetch its page, which browsers refuse under file://
copybutton_exclude = ".linenos, .gp, .go"  # a docstring's example is copied without its prompts and its output
