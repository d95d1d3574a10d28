"""JSON keys that the daemon and its clients share. It imports nothing, so `status` stays quick."""

ADVICE_KEYS = {"read": "read_bytes", "flush": "flushed_bytes", "evict": "evicted_bytes"}
"""A disk's count of bytes, by action."""
OVERLAY_LOSS = "overlayfs hides which pages are dirty, so hadvise writes none early"
