"""Measuring the package itself: the demo, peers, ablation, soak and the paper's tables."""
