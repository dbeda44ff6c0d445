# Swaptions on Hull-White lattices, against QuantLib. It needs the `experiments` extra.
curves:  # zero rates by whole years, continuously compounded
  rising: {1: 0.02, 2: 0.024, 5: 0.03, 10: 0.036, 30: 0.04}
  inverted: {1: 0.055, 2: 0.048, 5: 0.042, 10: 0.04, 30: 0.038}
  negative: {1: -0.007, 2: -0.006, 5: -0.004, 10: 0.0, 30: 0.004}
models: [[0.007, 0.1], [0.012, 0.03]]  # volatility and reversion
steps_a_year: [1, 4]
swaps: [[1, 6], [5, 10], [10, 30]]  # the first year of exercise, and the swap's last
moneyness: [-0.5, 0, 0.5]  # standard deviations of the short rate by which the strike is out of the money
nodes: 50
seed: 0
