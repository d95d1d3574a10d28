"""hadvise manages the page cache of a Hadoop or Spark worker from outside.

The public surface is the command line (docs/commands.md). Every module here is private.
"""
