"""Sphinx extensions that make a site of pages in plain GitHub Markdown, which has no directives.

navigation.py   the sidebar, from the links of index.md
entries.py      which objects and members the Python reference has
reference.py    their entries, from the docstrings, after the tables of reference/python.md
code_links.py   inline code such as `tl.build`, as a link to its entry
mathml.py       mathematics, typeset when the site is built
notebooks.py    a notebook of each tutorial
"""
