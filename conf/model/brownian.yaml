# Geometric Brownian motion with given parameters; it reads no history. Fractions a year, continuously compounded.
name: brownian
spot: [100.0]
volatility: 0.2
rate: 0.0
dividend: 0.0
correlation: null
names: null
