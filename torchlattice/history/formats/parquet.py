"""Reading a Parquet file into a grid of cells. Its size is checked from its metadata before any column is read."""

from torchlattice.history.common import limits
from torchlattice.history.common.grid import Grid


def read_parquet(data: bytes) -> Grid:
    from pyarrow import BufferReader, parquet

    file = parquet.ParquetFile(BufferReader(data))
    about = file.metadata
    limits.enforce_shape(about.num_rows, about.num_columns)
    groups = [about.row_group(group) for group in range(about.num_row_groups)]
    limits.UNPACKED_BYTES.enforce(sum(group.total_byte_size for group in groups))
    limits.CELLS.enforce(sum(group.column(place).num_values for group in groups for place in range(group.num_columns)))
    # Text stays in its dictionary: written out, one long value repeated could outgrow every limit.
    file = parquet.ParquetFile(BufferReader(data), read_dictionary=file.schema_arrow.names)
    return Grid.of_frame(file.read(use_threads=False).to_pandas(use_threads=False))
