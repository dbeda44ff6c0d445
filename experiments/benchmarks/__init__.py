"""How fast the library is, and in how much memory.

benchmark.py      stages, lattices and whole jobs, beside k-means, faiss and HiGHS
frontier.py       the accuracy that a second buys, beside the usual pricers
sddp_speed.py     `optimize`, beside the textbook loop
fitting_speed.py  fitting and choosing a model
reading.py        reading long files, and refusing those past a limit
"""
