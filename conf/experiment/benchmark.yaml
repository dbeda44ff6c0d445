# Speed and memory. Each case runs in a fresh process, with its rivals, after a warm-up.
preset: grid          # one of `presets` or `groups`, a list of them, or all
repeats: 3            # each with its own seed; a figure is their median
solver: [lagrangian]  # lagrangian, alternating, parametric, sqp
device: [cpu]         # cpu, cuda, cuda:N, auto
dtype: [float32]      # float32, float64: the precision of the default solver's search
kernel: [auto]        # auto, fused, torch
threads: null         # a list; by default the preset's, or else all cores
sizes: null           # in place of the preset's: [parents, samples, nodes, variables], or [option, steps, nodes]
paths: 50000          # behind a k-means lattice

groups:
  gpu: [stage, batch, build]

# `once` lists methods too slow to repeat. `counts` also counts the launches and waits that a GPU would feel.
# A target is a figure (seconds unless named) of one method: alone, `over` that of another method, or over its own in
# the case before it `along` one setting.
presets:
  grid:
    sizes: [[50, 100, 50, 5], [50, 300, 50, 5], [50, 1000, 50, 5]]
    methods: [quantize, kmeans, highs]
    once: [highs]
    targets: [{of: quantize, over: kmeans}, {of: highs, over: quantize}]
  kmeans:
    sizes: [[100, 1000, 100, 5], [50, 1000, 50, 5], [100, 1000, 100, 1], [100, 1000, 100, 20]]
    methods: [quantize, kmeans]
    targets: [{of: quantize, over: kmeans, most: 3}, {of: quantize, over: kmeans, figure: objective}]
  highs:
    sizes: [[50, 1000, 50, 5]]
    methods: [quantize, assign, highs]
    once: [highs]
    targets: [{of: highs, over: quantize, least: 10}, {of: highs, over: assign, least: 20}]
  lattices:
    sizes: [[put, 50, 40], [max-call, 9, 50]]
    methods: [build, kmeans_lattice]
    targets:
      - {of: build, over: kmeans_lattice, most: 1}
      - {of: build, over: kmeans_lattice, figure: price_error, most: 1}
  samples:
    sizes: [[50, 200, 50, 5], [50, 2000, 50, 5], [50, 20000, 50, 5]]
    methods: [quantize, kmeans]
    targets: [{of: quantize, along: samples, most: 12}]
  steps:
    sizes: [[put, 20, 40], [put, 200, 40]]
    methods: [build]
    targets: [{of: build, along: steps, most: 12}]
  large:
    sizes: [[500, 2000, 500, 5]]
    methods: [quantize]
    once: [quantize]
    threads: [2, 1]
    targets: [{of: quantize, figure: peak_mb, most: 1500}, {of: quantize, along: threads, least: 1.5}]
  small:
    sizes: [[10, 300, 10, 1], [20, 300, 20, 5]]
    methods: [quantize]
    threads: [2, 1]
    targets: [{of: quantize, along: threads, least: 0.9}]  # 1, less the noise of a short timing
  backward:
    sizes: [[50, 1000, 50, 5]]
    methods: [quantize, backward]
    targets: [{of: backward, over: quantize, most: 1}]
  greeks:
    sizes: [[put, 50, 40], [max-call, 9, 50]]
    methods: [build, forward, backward]
    targets: [{of: backward, over: forward, most: 1}, {of: forward, over: build}]
  evaluate:  # a size here ends with the number of paths
    sizes: [[put, 50, 100, 100000], [put, 50, 100, 1000000]]
    methods: [evaluate, draw]
    targets: [{of: evaluate, over: draw, most: 5}, {of: evaluate, figure: peak_mb, along: paths, most: 1.05}]
  bonds:  # a size here is the years of a yield curve's longest rate, the steps and the nodes
    sizes: [[1, 12, 50], [10, 12, 50], [30, 8, 50]]
    methods: [bond, curve]
    targets: [{of: bond, over: curve, most: 2}]
  stage:
    sizes: [[20, 300, 20, 2], [50, 1000, 50, 5]]
    methods: [quantize]
    counts: true
    targets: [{of: quantize, figure: launches}, {of: quantize, figure: waits}]
  batch:  # a size here begins with the number of problems
    sizes: [[32, 4, 64, 8, 2]]
    methods: [batch, one, cold_batch, cold_one]
    counts: true
    targets:
      - {of: batch, over: one, most: 5}
      - {of: cold_batch, over: cold_one, most: 5}
      - {of: batch, over: one, figure: launches, most: 3}
      - {of: cold_batch, over: cold_one, figure: launches, most: 3}
  build:
    sizes: [[put, 12, 10], [max-call, 9, 50]]
    methods: [build]
    counts: true
    targets: [{of: build, figure: launches}, {of: build, figure: waits}]
