"""The coordinator's HTTP server and its election. These take the extra `cluster`."""
