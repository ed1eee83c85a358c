"""From any table to clean columns, labels and the rows in use. It knows nothing of formulas. Private."""
