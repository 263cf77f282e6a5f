"""The group stage: who is in it, their means, and the tests of the settings' contrasts."""
