"""The local map and its planes."""
