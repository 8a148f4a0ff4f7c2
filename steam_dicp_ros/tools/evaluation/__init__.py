"""Scoring a trajectory against ground truth."""
