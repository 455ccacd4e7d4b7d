"""The drawing behind `oedcone.plots`. matplotlib is imported when the first plot is drawn."""
