"""Read and write tables as CSV, TSV and Excel files."""
