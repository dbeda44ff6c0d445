# Roubles per dollar, with MosPrime and dollar LIBOR in percent a year. Copy this file to describe your own columns.
name: usdrub
columns:
  usdrub: {forward: parity, domestic: rub, foreign: usd}
  rub_1m: {forward: bond, curve: rub, maturity: 1M, unit: percent, day_count: 365}
  rub_6m: {forward: bond, curve: rub, maturity: 6M, unit: percent, day_count: 365}
  usd_1m: {forward: bond, curve: usd, maturity: 1M, unit: percent, day_count: 360}
  usd_6m: {forward: bond, curve: usd, maturity: 6M, unit: percent, day_count: 360}
