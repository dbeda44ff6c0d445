# Dollars per euro, with Euribor and Treasury yields in percent a year. Copy this file to describe your own columns.
name: eurusd
columns:
  eurusd: {forward: parity, domestic: usd, foreign: eur}
  eur_3m: {forward: bond, curve: eur, maturity: 3M, unit: percent, day_count: 360}
  eur_6m: {forward: bond, curve: eur, maturity: 6M, unit: percent, day_count: 360}
  usd_3m: {forward: bond, curve: usd, maturity: 3M, unit: percent, day_count: 365}
  usd_6m: {forward: bond, curve: usd, maturity: 6M, unit: percent, day_count: 365}
