"""Pure readers of what Hadoop and its engines write: names, indexes, footers and reports."""
