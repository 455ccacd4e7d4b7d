"""Models: what a run at each point tells about the parameters."""
