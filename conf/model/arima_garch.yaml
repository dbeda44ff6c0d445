name: arima_garch
components: null  # how many principal components to keep; null: all
order: null  # [p, d, q]; null: by the criterion
garch: null  # [1, 1], [1, 0] or [0, 0]; null: by the criterion
criterion: null  # bic or aic
