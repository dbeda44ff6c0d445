# No forward rules: every variable keeps the model's own mean.
name: none
columns: {}
