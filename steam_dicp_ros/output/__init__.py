"""From the estimator's state to what users are told."""
