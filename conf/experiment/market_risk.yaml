market: bundled  # an option of conf/market
path: null  # the market's file
end: null  # the last date of the history, such as 2020-12
spreads: []  # differences to measure as well, such as [[rub_6m,rub_1m]]
steps: 12
nodes: 50
samples: null  # per parent; null: build's default
seeds: [0, 1, 2, 3, 4]
paths: 200000  # fresh paths that follow the same forwards
