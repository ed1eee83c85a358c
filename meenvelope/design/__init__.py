"""From DataFrames, formulas and arrays to the checked matrices of a model."""

from meenvelope.design.blocks import SubjectBlock, SubjectBlocks
from meenvelope.design.container import Design
from meenvelope.design.from_arrays import design_from_arrays
from meenvelope.design.from_formula import design_from_formula
from meenvelope.design.new_rows import NewRows

__all__ = ["Design", "NewRows", "SubjectBlock", "SubjectBlocks", "design_from_arrays", "design_from_formula"]
