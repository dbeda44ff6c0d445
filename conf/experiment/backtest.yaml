# By name: `step`, `steps` and the arguments of read_history. With no `path`, the series that ship with arch are read.
# Add your own as in "+histories.gas={path:gas.csv,step:month,steps:12}".
histories:
  oil: {columns: [wti], step: month, steps: 12}
first: 0.4  # the share of a history that comes before the first date
dates: 40  # spread evenly over the rest
paths: 1000  # from each date
chronos: []  # names or folders of Chronos-Bolt models, to set beside the chosen one; they need the chronos extra
