"""Private distribution estimation for Flower."""
