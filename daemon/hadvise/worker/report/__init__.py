"""Telling the operator what the daemon sees and does."""
