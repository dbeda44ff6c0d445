"""Worked uses of the library, to read and to copy from.

gas_store.py          a gas store with ratchets and losses
hydro.py              a hydro-thermal system
treasurer.py          a treasurer who hedges a currency and places cash
hedging.py            a hedge on a scenario tree, in Pyomo
bond_trader.py        a trader in bonds, under each forward rule
calibration.py        a volatility from option prices, by gradient descent through the lattice
recurrent.py          a lattice of a trained recurrent generator
decision_training.py  a generator that is trained on the decision that it serves
pictures.py           draws the manual's pictures of a lattice
samples.py            makes the files that the tutorials read
"""
