# The pretrained forecaster Chronos-Bolt. It needs the chronos extra.
name: chronos
pretrained: null  # a name on the Hugging Face hub, or a folder; null: amazon/chronos-bolt-small
average: null  # true: a stage is its step's average; false: the value on its date; null: by the history
context: null  # how many of the last steps the network reads; null: 512
probes: null  # paths put to the network for each stage and variable; null: 64
