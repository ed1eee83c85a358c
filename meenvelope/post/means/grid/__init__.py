"""The reference grid of a table of means or trends."""
