# One short rate that gives back today's curve; it reads no history. Fractions a year, continuously compounded.
name: hull_white
curve: null  # zero rates by maturity, such as {1Y: 0.031, 10Y: 0.033}
volatility: 0.01
reversion: 0.05
