"""The names of the columns that oedcone adds to a table."""

from collections.abc import Container


def unused_column_name(name: str, taken: Container[str]) -> str:
    """Name a column of ours so that it hides none of the user's: `weight_` beside `weight`."""
    while name in taken:
        name += "_"
    return name
