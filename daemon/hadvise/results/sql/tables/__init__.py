"""The kinds of table whose files can be listed, and read apart from one another."""
