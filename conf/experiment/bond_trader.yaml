# A trader in zero-coupon bonds, on lattices of one yield curve. It needs the `experiments` extra.
path: null  # a history of zero rates in percent, compounded once a year; by default a made-up one
maturities: null  # its columns and their years, as in {y1: 1, y5: 5}; by default 1, 5 and 10 years
step: quarter
steps: 12
nodes: 50
training_paths: 50000  # for the k-means lattice
seed: 0
