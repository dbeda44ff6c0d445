# `torchlattice --help` explains each key. null leaves the choice to the program.
defaults:
  - _self_
  - market: none
  - model: auto
  - solver: lagrangian
  - store: none
  - override hydra/job_logging: disabled

data:
  path: null
  columns: null
  start: null
  end: null
  rename: null
  shift: null
  date_column: null
  date_order: null
  decimal: null
  separator: null
  encoding: null
  sheet: null
  name_column: null
  missing: null
  intraday: null
  timezone: null
  stamps: null
  water_year: null

paths:
  file: null
  columns: null
  today: null
  growth: null
  lower: null
  upper: null

step: null
steps: null
nodes: null
budget: null
samples: null
min_probability: null
construction: matched
seed: 0

device: cpu
threads: null
output: null
export: []
report: true

hydra:
  # The job writes config.yaml itself, and only when it succeeds, so that it always describes the lattice beside it.
  output_subdir: null
  run:
    dir: ${output_or:outputs/${source:}-${fingerprint:}}
  sweep:
    dir: ${output_or:multirun/${now:%Y-%m-%d_%H-%M-%S}}
    subdir: ${hydra.job.num}-${fingerprint:}
  callbacks:
    sweep:
      _target_: torchlattice.cli.sweep.SweepCallback
