"""Stochastic processes: the models of the future from which a lattice is built.

    protocol.py   what any process must offer, and the wrapper that checks a user's own
    noise.py      the random numbers that a process is handed
    market/       what the columns of a history are, the dates of the stages, and the forwards that a market implies
    fitting/      checks a history, and estimates parameters from it
    models/       the four processes that come with the package

Each may import only those above it in this list, except that `protocol.py` imports `noise.py`.
"""
