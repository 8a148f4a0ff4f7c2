"""Testing what a sensor claims against the geometry of the scene."""
