"""Compile: a declaration in; out, a Program and the way back to the user's names."""
