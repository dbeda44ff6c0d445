# A gas store is run for the most value, from the last day of the prices.
prices: null          # a history of the spot price; by default a made-up one that ends on 1 April
column: null          # its column, if it has several
curve: [35, 34, 31, 27, 26, 26, 26, 27, 28, 30, 33, 35]   # today's forwards for January to December
store:                # laid over conf/store/gas.yaml; add a key as in +store.daily_loss=0
  least: [[11-01, 900000], [02-01, 450000]]

step: week
steps: 52
nodes: 10
tolerance: 0.001
seconds: 300          # a limit on each solution
training_paths: 50000 # for the k-means lattice
fresh_paths: 50000    # on which both policies are run
seed: 0
