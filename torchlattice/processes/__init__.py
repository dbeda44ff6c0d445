"""Stochastic processes: the models of the future from which a lattice is built.

    noise.py      the random numbers that a process is handed
    protocol.py   what any process must offer, and the wrapper that checks a user's own
    fresh.py      paths of a process, with each step's mean moved onto the forward
    market/       what the columns of a history are, the dates of the stages, and the forwards that a market implies
    fitting/      checks a history, and estimates parameters from it
    models/       the processes that come with the package
    choice/       which model forecasts a history best, and whether a lattice is believable beside it
    pretrained/   `Chronos`, a pretrained network as a process

Each may import only those that come before it in this list.
"""
