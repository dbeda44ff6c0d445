"""The processes that come with the package, one to a file.

They are `brownian.py`, `mean_reverting.py`, `seasonal.py` and `arima_garch.py`. The second and third simulate a step
with `ar1_step.py`, and the last with `arima_garch_step.py`. `parameters.py` checks parameters that a user gives.
"""
