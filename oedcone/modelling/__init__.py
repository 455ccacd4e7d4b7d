"""Names and tables in, a Program out."""
