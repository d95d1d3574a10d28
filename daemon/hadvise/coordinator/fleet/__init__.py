"""The coordinator's view of every worker, and its orders to pause, resume or run a trial."""
