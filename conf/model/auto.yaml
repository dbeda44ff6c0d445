# seasonal for a history that follows the seasons, else arima_garch. The options are those of arima_garch.
name: auto
components: null
order: null
garch: null
criterion: null
