# The paper's comparison: every solver on the same stage problems from the same start, then SQP restarted from each.
market: usdrub         # a file in conf/market
path: null             # that market's history; market=bundled needs none
construction: paper    # paper: equal weights, no scaling, nodes >= 0. means: weighted and scaled, as build's default
stage: 3               # the stage whose problem is solved
sizes: [[10, 200, 10], [10, 200, 20], [20, 500, 30]]  # parents, samples per parent, nodes
seeds: [0, 1, 2]
starts: [explicit, kmeans]
solvers: [alternating, parametric, sqp, sqp_exact, lagrangian]
max_iterations: 50     # for each of the paper's algorithms
restart_iterations: 10 # for SQP, restarted
