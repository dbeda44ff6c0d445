# Speed and memory. Each case runs in a fresh process, with its rivals, after a warm-up.
preset: grid          # one of `presets` or `groups`, a list of them, or all
repeats: 3            # each with its own seed; a figure is their median
solver: [lagrangian]  # lagrangian, alternating, parametric, sqp
device: [cpu]         # cpu, cuda, cuda:N, auto
dtype: [float32]      # float32, float64: the precision of the default solver's search
kernel: [auto]        # auto, fused, torch
threads: null         # a list; by default the preset's, or else all cores
sizes: null           # in place of the preset's
paths: 50000          # behind a k-means lattice

groups:
  gpu: [stage, batch, build]
  rivals: [faiss, faiss_small, one_variable]
  scale: [nodes, memory, threads, year]

# A preset's `kind` says what a size lists:
#   stage   [parents, samples, nodes, variables]    batch   [problems, parents, samples, nodes, variables]
#   option  [option, steps, nodes]                  trial   [option, steps, nodes, paths]
#   assets  [variables, steps, nodes]               curve   [years of the longest rate, steps, nodes]
#   hours   [steps, nodes]                          job     [steps, nodes], where null is the command's default
# `once` lists methods too slow to repeat. `counts` also counts the launches and waits that a GPU would feel.
# A target is a figure (seconds unless named) of one method: alone, `over` that of another method, or over its own in
# the case before it `along` one setting.
presets:
  grid:
    kind: stage
    sizes: [[50, 100, 50, 5], [50, 300, 50, 5], [50, 1000, 50, 5]]
    methods: [quantize, kmeans, highs]
    once: [highs]
    targets: [{of: quantize, over: kmeans}, {of: highs, over: quantize}]
  kmeans:
    kind: stage
    sizes: [[100, 1000, 100, 5], [50, 1000, 50, 5], [100, 1000, 100, 1], [100, 1000, 100, 20]]
    methods: [quantize, kmeans]
    targets: [{of: quantize, over: kmeans, most: 3}, {of: quantize, over: kmeans, figure: objective}]
  highs:
    kind: stage
    sizes: [[50, 1000, 50, 5]]
    methods: [quantize, assign, highs]
    once: [highs]
    targets: [{of: highs, over: quantize, least: 10}, {of: highs, over: assign, least: 20}]
  lattices:
    kind: option
    sizes: [[put, 50, 40], [max-call, 9, 50]]
    methods: [build, kmeans_lattice]
    targets:
      - {of: build, over: kmeans_lattice, most: 1}
      - {of: build, over: kmeans_lattice, figure: price_error, most: 1}
  samples:
    kind: stage
    sizes: [[50, 200, 50, 5], [50, 2000, 50, 5], [50, 20000, 50, 5]]
    methods: [quantize, kmeans]
    targets: [{of: quantize, along: samples, most: 12}]
  steps:
    kind: option
    sizes: [[put, 20, 40], [put, 200, 40]]
    methods: [build]
    targets: [{of: build, along: steps, most: 12}]
  large:
    kind: stage
    sizes: [[500, 2000, 500, 5]]
    methods: [quantize]
    threads: [2, 1]
    targets: [{of: quantize, figure: peak_mb, most: 1500}, {of: quantize, along: threads, least: 1.6}]
  small:
    kind: stage
    sizes: [[10, 300, 10, 1], [20, 300, 20, 5]]
    methods: [quantize]
    threads: [2, 1]
    targets: [{of: quantize, along: threads, least: 0.9}]  # 1, less the noise of a short timing
  backward:
    kind: stage
    sizes: [[50, 1000, 50, 5]]
    methods: [quantize, backward]
    targets: [{of: backward, over: quantize, most: 1}]
  greeks:
    kind: option
    sizes: [[put, 50, 40], [max-call, 9, 50]]
    methods: [build, forward, backward]
    targets: [{of: backward, over: forward, most: 1}, {of: forward, over: build}]
  evaluate:
    kind: trial
    sizes: [[put, 50, 100, 100000], [put, 50, 100, 1000000]]
    methods: [evaluate, draw]
    targets: [{of: evaluate, over: draw, most: 5}, {of: evaluate, figure: peak_mb, along: paths, most: 1.05}]
  bonds:
    kind: curve
    sizes: [[1, 12, 50], [10, 12, 50], [30, 8, 50]]
    methods: [bond, curve]
    targets: [{of: bond, over: curve, most: 2}]
  stage:
    kind: stage
    sizes: [[20, 300, 20, 2], [50, 1000, 50, 5]]
    methods: [quantize]
    counts: true
    targets: [{of: quantize, figure: launches}, {of: quantize, figure: waits}]
  batch:
    kind: batch
    sizes: [[32, 4, 64, 8, 2]]
    methods: [batch, one, cold_batch, cold_one]
    counts: true
    targets:
      - {of: batch, over: one, most: 5}
      - {of: cold_batch, over: cold_one, most: 5}
      - {of: batch, over: one, figure: launches, most: 3}
      - {of: cold_batch, over: cold_one, figure: launches, most: 3}
  build:
    kind: option
    sizes: [[put, 12, 10], [max-call, 9, 50]]
    methods: [build]
    counts: true
    targets: [{of: build, figure: launches}, {of: build, figure: waits}]
  faiss:
    kind: stage
    sizes: [[100, 1000, 100, 5], [50, 1000, 50, 5], [80, 800, 80, 4], [100, 1000, 100, 10], [200, 500, 200, 5]]
    methods: [quantize, faiss]
    threads: [1]
    targets: [{of: quantize, over: faiss, most: 2.5}, {of: quantize, over: faiss, figure: objective}]
  faiss_small:
    kind: stage
    sizes: [[50, 100, 50, 5], [40, 200, 40, 3], [60, 80, 60, 8], [20, 300, 20, 5], [30, 100, 30, 5]]
    methods: [quantize, faiss]
    threads: [1]
    targets: [{of: quantize, over: faiss, most: 6}, {of: quantize, over: faiss, figure: objective}]
  one_variable:
    kind: hours
    sizes: [[300, 20]]
    methods: [stage, kmeans]
    threads: [1]
    targets: [{of: stage, over: kmeans, most: 0.5}]
  nodes:
    kind: assets
    sizes: [[5, 6, 200], [5, 6, 2000]]
    methods: [build]
    threads: [1]
    targets:
      - {of: build, along: nodes, most: 20}
      - {of: build, figure: max_error}
      - {of: build, figure: basket_error}
      - {of: build, figure: exchange_error}
  memory:  # each peak is the highest so far
    kind: assets
    sizes: [[5, 12, 2000]]
    methods: [round_trip]
    once: [round_trip]
    targets:
      - {of: round_trip, figure: build_peak_mb, most: 2000}
      - {of: round_trip, figure: save_peak_mb, most: 2000}
      - {of: round_trip, figure: load_peak_mb, most: 2000}
      - {of: round_trip, figure: check_peak_mb, most: 2000}
      - {of: round_trip, figure: differentiate_peak_mb, most: 2000}
  threads:
    kind: assets
    sizes: [[5, 12, 2000]]
    methods: [build]
    once: [build]
    threads: [2, 1]
    targets: [{of: build, along: threads, least: 1.6}]
  year:
    kind: hours
    sizes: [[876, 20], [8760, 20]]
    methods: [build, check, report]
    once: [build, check, report]
    threads: [1]
    targets:
      - {of: build, along: steps, most: 12}
      - {of: check, along: steps, most: 12}
      - {of: report, along: steps, most: 12}
  job:
    kind: job
    sizes: [[null, null]]
    methods: [job, first_job]
    once: [first_job]
    targets: [{of: job}, {of: first_job, figure: compile_seconds}]
