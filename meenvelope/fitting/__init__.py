"""What a model owns: its problem, the options of `fit`, and what one call of it finds. Private."""
