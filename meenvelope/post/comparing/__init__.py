"""A fit beside another: a nested one, or MixedLM's."""
