"""The README's analysis of many responses."""

from meenvelope import MultiMixedLM, simulation

samples, proteins, truth = simulation.simulate_wide(n=60, r=1000)  # simulated: the arm moves 100 of the 1,000
res = MultiMixedLM.from_formula("~ arm + visit + (1 | id)", samples, responses=proteins).fit()
print(res.shrink("arm").summary(n=2))
