"""From formulas and clean columns to matrices, when fitting and when predicting. Private.

A *term* is a product of *operands*, each a piece of Python such as ``np.log(age)``; patsy calls them factors.
Here a *factor* is a categorical operand.
"""
