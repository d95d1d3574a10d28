"""The SSD tier: copies of blocks, and room for temporary data."""
