"""HTML templates. Everything that they print is escaped."""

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
