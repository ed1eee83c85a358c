"""Labelled results. The classes are public under `meenvelope`; these modules are not."""
