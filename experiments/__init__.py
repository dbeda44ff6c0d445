"""One script per question. Each runs as `python -m experiments.NAME`, with its settings in conf/experiment."""
