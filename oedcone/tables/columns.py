"""The names of the columns that oedcone adds to a table."""

from collections.abc import Container


def own_column(name: str, taken: Container[str]) -> str:
    """Our column's name beside the user's columns: `weight_` if they have a `weight`."""
    while name in taken:
        name += "_"
    return name
