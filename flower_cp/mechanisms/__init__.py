"""Public bucket functions, the one randomizer and the entropy source."""
