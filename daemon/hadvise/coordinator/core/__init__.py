"""What the coordinator knows and decides. No I/O and no clock."""
