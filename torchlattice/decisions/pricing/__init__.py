"""European, Bermudan and swing contracts, valued by backward induction.

valuation    `european`, `bermudan` and `swing`, and their results
contracts    a payoff and a discount on one lattice
volumes      the grid of volumes of a swing or storage contract
slopes       a payoff's derivative as the nodes move
"""
