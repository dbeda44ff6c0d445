"""How a lattice shows itself in a notebook."""

from torchlattice.lattice.lattice import Lattice
from torchlattice.report import tables
from torchlattice.report.markup import render
from torchlattice.report.view import view_of


def notebook_view(lattice: Lattice) -> str:
    view = view_of(lattice)
    return render("notebook.html", lattice=lattice, facts=tables.facts(view), rows=tables.outlook(view))
