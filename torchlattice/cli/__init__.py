"""The `torchlattice` command, which turns settings into calls of the library, and results into files and messages.

`main.py` is the entry point. A build then passes through these files:

    arguments.py     sorts the command line, and has `quoting.py` rewrite values for Hydra
    application.py   runs Hydra, which composes the settings from conf/
    settings.py      checks them, and makes them plain data
    job.py           fits, builds and audits, with `job_inputs.py`, `job_solver.py` and `job_output.py`
    job_store.py     runs a gas store on the lattice, if there is one

In a sweep, `sweep.py` runs each job in a process of its own on its share of the machine (`launchers.py`), and
`gather.py` makes a table of the results. `lattice_commands.py` holds `check`, `export` and `report`. `console.py` and
`progress.py` print.
"""
