"""Linear models across people, and their corrections."""
