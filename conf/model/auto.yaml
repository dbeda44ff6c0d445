# The model that would have forecast the history best. An option selects the one model that takes it.
name: auto
components: null  # this and the next three are those of arima_garch
order: null
garch: null
criterion: null
curve: null  # this and the next are those of energy
country: null
