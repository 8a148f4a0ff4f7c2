"""Going on with a saved map on a later drive."""
