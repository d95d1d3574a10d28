"""The coordinator: caching across a cluster, and the commands of a fleet."""
