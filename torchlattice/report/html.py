"""Filling the HTML templates, and the view of a lattice in a notebook.

Everything that a template prints is escaped. This module draws nothing, so a notebook view does not load matplotlib.
"""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from torchlattice.lattice.lattice import Lattice
from torchlattice.report import html_tables
from torchlattice.report.view import view_of

_TEMPLATES = Environment(
    loader=PackageLoader("torchlattice.report"),
    autoescape=True,
    undefined=StrictUndefined,
)


def render(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(template).render(values).lstrip()


def notebook_view(lattice: Lattice) -> str:
    view = view_of(lattice)
    return render("notebook.html", lattice=lattice, facts=html_tables.facts(view), rows=html_tables.outlook(view))
