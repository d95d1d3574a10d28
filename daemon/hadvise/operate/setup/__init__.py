"""`hadvise setup`: the exact changes that this node needs, and which are made. It makes none."""
