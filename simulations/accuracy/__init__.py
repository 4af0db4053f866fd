"""How accurate and how honest the estimates are."""
