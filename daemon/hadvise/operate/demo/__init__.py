"""A small job played under the real daemon."""
