"""`hadvise doctor`: what would keep the daemon from its best, and the fix for each."""
