"""Mathematics as MathML, which browsers draw with no script and no download. Docutils converts the TeX."""

import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.typing import ExtensionMetadata
from sphinx.writers.html5 import HTML5Translator

_LOG = logging.getLogger(__name__)
# In TeX only \left and \right grow, and they become the ends of an <mrow>. In MathML any bar or brace does.
_PLAIN_DELIMITER = re.compile(r'(?<!<mrow>)<mo(?: class="\w+")?>([‖|{}⟨⟩])</mo>(?!</mrow>)')


def _mathml(node: nodes.Element, as_block: bool) -> str:
    tex = node.astext().strip("`")  # GitHub also takes $`...`$
    try:
        mathml = re.sub(r"\n *", "", tex2mathml(tex, as_block=as_block))
    except MathError as error:
        _LOG.warning("Cannot typeset %s: %s", tex, error, location=node)
        return ""
    return _PLAIN_DELIMITER.sub(r'<mo stretchy="false">\1</mo>', mathml)


def _visit_inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_mathml(node, as_block=False))
    raise nodes.SkipNode


def _visit_block(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body.append(f"{writer.starttag(node, 'div', CLASS='formula')}{_mathml(node, as_block=True)}</div>\n")
    raise nodes.SkipNode


def setup(app: Sphinx) -> ExtensionMetadata:
    app.add_html_math_renderer("mathml", (_visit_inline, None), (_visit_block, None))
    return {"parallel_read_safe": True}
