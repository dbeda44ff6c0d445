"""The processes that come with the package, one to a file.

They are `brownian.py`, `hull_white.py`, `mean_reverting.py`, `schwartz.py`, `seasonal.py`, `energy.py` and
`arima_garch.py`. The last two simulate a step with `energy_step.py` and `arima_garch_step.py`, and the three before
them share the autoregression in `ar1.py`. `parameters.py` checks parameters that a user gives, and `quick_normals.py`
draws the many normal numbers of `arima_garch_step.py`.

`fitted.py` has the base class of those that are fitted to a history, and says what such a model must offer.
"""
