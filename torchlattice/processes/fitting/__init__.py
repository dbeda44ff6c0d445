"""Estimating a model's parameters from a history.

`history_sample.py` checks the history, and every fit starts from its result. For `ArimaGarch`,
`principal_components.py` splits the changes into uncorrelated series, `arima.py` fits the mean of each, and `garch.py`
its variance. `statistics.py` serves the fits of `MeanReverting` and `Seasonal`.
"""
