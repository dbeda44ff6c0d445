options: [put, max_call_2, max_call_5]
methods: [matched, means, paper, kmeans]  # build's constructions, and per-stage k-means with counted transitions
nodes: [12, 25, 50, 100]
samples: null  # per parent; null: build's default
paths: 50000  # for k-means
seed: 0
