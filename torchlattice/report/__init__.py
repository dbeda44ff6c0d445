"""Showing a lattice to people: its plot, its view in a notebook, and its HTML report.

view.py          gathers the arrays and statistics that all the others show
plot.py          draws one variable through time, for `Lattice.plot` and the report
diagnostics.py   draws pairs of variables, transition matrices and errors
policy_plots.py  draws the decisions, marginal values and convergence of a policy
style.py         the colours, axes and layout that all pictures share
html.py          formats the tables, fills the templates in `templates/`, and makes the notebook view
page.py          puts the report together, for `Lattice.report`
"""
