"""`hadvise trial`: a randomized experiment on the live node, with advice on and off."""
