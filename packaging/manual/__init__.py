"""Writes the parts of the manual that the source defines, so that they cannot drift."""
