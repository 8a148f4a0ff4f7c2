"""Each measurement and prior as a factor: its error, Jacobian and weight. docs/method.md has the equations."""
