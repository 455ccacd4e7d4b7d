"""Design spaces: tables, grids, mixtures and continuous regions."""
