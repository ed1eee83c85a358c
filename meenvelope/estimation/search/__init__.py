"""From starts to the maximum at each u, and the choice among them. Each file names its tuning constants."""
