"""Holding models against the history: which would have forecast it best, and whether a lattice is believable.

appearance.py     what a history shows at a glance: seasons, roughness, gaps
plausibility.py   the warnings for a lattice that is not believable beside its history
backtest.py       forecasts from rolling origins, and their score
contest.py        every model's score on the same origins
choose.py         `choose_model`, which is `model=auto`
"""
