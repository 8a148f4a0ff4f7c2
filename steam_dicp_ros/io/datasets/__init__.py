"""Data sets with one file for each scan."""
