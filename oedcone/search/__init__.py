"""Plan and drive a solve, and find candidates where there is no fixed list."""
