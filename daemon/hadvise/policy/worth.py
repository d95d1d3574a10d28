"""What a cached range of a block is worth. The daemon and the simulator evict the least first."""

# More uses would only make an extent slow to leave when the workload changes.
MAX_USES = 3
# A turnover has passed when as much has been read as the cache holds. Worth falls in steps, so
# that the extents of a loop are equal, and the same ones stay.
HALF_LIFE_TURNOVERS = 2


def worth(size_bytes: int, uses: int, idle_turnovers: float, seek_bytes: int) -> float:
    """The disk time that a cached byte is likely to save. A large block that was just read: 1."""
    faded_uses = min(max(1, uses), MAX_USES) * 0.5 ** (idle_turnovers // HALF_LIFE_TURNOVERS)
    return float(faded_uses * (1 + seek_bytes / max(1, size_bytes)))
