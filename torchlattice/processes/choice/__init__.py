"""Holding models against the history: which would have forecast it best, and whether a lattice is believable.

plausibility.py   the warnings for a lattice that lies far outside its history, or is far narrower
appearance.py     whether a history plainly has seasons
backtest.py       forecasts from rolling origins, and their score
choose.py         `choose_model`, the contest behind `model=auto`
"""
