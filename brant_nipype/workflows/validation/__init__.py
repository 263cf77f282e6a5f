"""Finding what is wrong with a study before any long work starts."""
