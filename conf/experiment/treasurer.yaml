# A treasurer hedges a receipt in foreign currency, and places cash for one month or for six. Amounts are thousands.
path: null            # a history with the columns of conf/market/usdrub.yaml; by default a made-up one
cash: 60000           # today, in home money; also the most for one six-month deposit
bill: 4000            # paid at every stage, in home money
receipt: 1000         # at the last stage, in foreign money
spread: 2             # percentage points over the one-month rate, for borrowing
share: 0.2            # CVaR looks at this share of each month's outcomes
weight: 0.1           # and has this weight beside the mean

steps: 12
nodes: 30
tolerance: 0.0001     # of all that is held at the end
seconds: 120          # a limit on each solution
training_paths: 50000 # for the k-means lattice
fresh_paths: 50000    # on which the policies are run
seed: 0
