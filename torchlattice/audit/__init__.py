"""Auditing a lattice: whether it keeps its forwards, probabilities and bounds, and how near it is to its model.

The audit trusts nothing but the lattice's arrays, so it works on one from any tool.

    check.py          `check`, which runs the audit
    constraints.py    measures each step's errors, and tests it for arbitrage
    bonds.py          tests the bonds of its interest rates, and measures the profit on them
    means.py          holds the lattice to the start and the means of the process
    model_errors.py   compares each stage with fresh paths of the process
    payoffs.py        measures the errors of the user's payoffs or of default options, on as many paths as that takes
    verdicts.py       puts those numbers into words
    findings.py       the result, and how it prints
    tables.py         lays out tables in plain text, which the command prints too
"""
