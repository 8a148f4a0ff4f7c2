"""Telling which place a view shows, and how sure that is."""
