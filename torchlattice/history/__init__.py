"""Reading market files: bytes, then a grid of cells, then a dated table, then a history fit for a model."""
