"""Estimating a model's parameters from a history.

`history_sample.py` checks the history, and every fit starts from its result. `statistics.py` serves several fits.

    for ArimaGarch       principal_components   splits the changes into uncorrelated series
                         arima, garch           the mean and the variance of each
    for Energy           decomposition          takes a variable apart, with the help of the five below
                         calendar               where each stage lies in the year, the week and the day
                         scales                 whether a price moves in levels, in logs or between them
                         shapes, spikes         what repeats, and what stands out
                         factors                the fast and slow moves that are left
"""
