"""Decisions on a lattice that is already built, and what they are worth.

`valuation.py` values European, Bermudan and swing contracts by backward induction. It takes the checked payoff and
discount from `contracts.py`, and the grid of volumes of a swing or storage contract from `volumes.py`.
`slopes.py` gives a payoff its derivative as the nodes move, and `trial.py` runs the resulting policy on fresh paths.

`sddp/` solves any multistage linear problem, for `optimize`, and `gas_store.py` states one such problem.
"""
