"""The plots. matplotlib is imported when one is first drawn."""
