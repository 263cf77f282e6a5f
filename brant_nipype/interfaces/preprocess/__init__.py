"""From raw images to a series in standard space."""
