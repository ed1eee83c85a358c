"""Tables and plots from labelled frames. Private."""
