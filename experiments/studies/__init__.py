"""How accurate the library's results are.

accuracy.py       prices and Greeks, by variables, nodes, volatility, strike and payoff
prices.py         published prices of Bermudan puts and max-calls
swaptions.py      swaptions on a Hull-White lattice
constructions.py  our construction beside the paper's and k-means, as the nodes grow
market_risk.py    standard deviations and correlations, on a market's history
backtest.py       the bands of the model that `choose_model` picks
quantizers.py     `quantize` beside the best known quantizers of a normal distribution
hard_problems.py  the default solver, where the nodes can hardly surround the forwards
comparison.py     the paper's comparison of its algorithms
"""
