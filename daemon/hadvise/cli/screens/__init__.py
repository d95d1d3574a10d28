"""The JSON of each command, for a person. Everything fits 80 columns, with or without colour."""
