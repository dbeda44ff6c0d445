"""`Chronos`, and the parts that turn a pretrained network's quantiles into steps that can be sampled.

bolt.py           loads the network, and calls it
distribution.py   a whole distribution from a few quantiles, with tails
regression.py     the network's answer for any path, from its answers for a few
rollout.py        one variable's steps, held to the network's forecast of each stage
chronos.py        the process: the series that the network reads, the copula of the variables, and their forwards
"""
