"""The data of a model for each response: one `Design` of the rows, and the responses' `Cells` in those rows."""
