"""The README's first analysis: six crime rates in one joint model, with an envelope."""

from meenvelope import MixedEnvelope, datasets

df = datasets.load_castle()  # real: crime in the 50 US states, 2000 to 2010; post marks a castle-doctrine law
formula = """np.log(homicide) + np.log(robbery) + np.log(assault) + np.log(burglary) + np.log(larceny) + np.log(motor)
             ~ post + I(year - 2005) + unemployrt + poverty"""
res = MixedEnvelope.from_formula(formula, df, groups="sid", re_formula="~I(year - 2005)").fit()
print(res.summary())  # coefficients with bootstrap standard errors and p-values, and BIC for each u
print(res.compare_mixedlm())
