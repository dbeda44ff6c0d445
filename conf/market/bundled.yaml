# The daily series that ship with arch; used when no data.path is given.
# Without a `rate`, these carry at the Treasury bill rate of the history's last day. The dividend yields are assumed.
name: bundled
columns:
  sp500: {forward: carry, dividend: 0.02}
  nasdaq: {forward: carry, dividend: 0.011}
  wti: {kind: price}  # its convenience yield is not in the data, so it keeps the model's own mean
