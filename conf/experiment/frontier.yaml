# Price error against time. Every size of each ladder runs on every option, with each seed.
puts: [[36, 0.2, 1], [40, 0.2, 1], [44, 0.2, 1], [36, 0.4, 1], [40, 0.4, 1], [44, 0.4, 1]]  # spot, volatility, years
max_calls: [[2, 90], [2, 100], [2, 110], [5, 90], [5, 100], [5, 110]]  # assets, spot
seeds: 3  # for each option

put_nodes: [10, 20, 40, 80, 160]
grid_points: [25, 50, 100, 200, 400, 800]  # of the finite differences, in price and in time

max_call_nodes: [25, 50, 100, 200, 400]
fresh_per_node: 500  # paths on which a lattice's policy is valued
regression_paths: [500, 2000, 8000, 32000, 128000]
fresh_per_path: 4  # paths on which the regression's policy is valued, for each one that it was fitted on
