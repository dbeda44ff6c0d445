"""Auditing a lattice: whether it keeps its forwards, probabilities and bounds, and how near it is to its model.

The audit trusts nothing but the lattice's arrays, so it works on one from any tool.

    check.py          `check`, which runs the audit
    constraints.py    measures each step's errors, and tests it for arbitrage
    model_errors.py   compares each stage with fresh paths of the process
    verdicts.py       puts those numbers into words
    findings.py       the result, and how it prints
"""
