"""Shrinking one term's estimates of all r responses together.

`shrunken` averages up to four beliefs about the effects: the plain estimates; `few`, a fixed prior in closed form; the
`sampler`, whose prior is learnt from many responses; and the joint model's envelope.

For the sampler, in units of each response's standard error, the plain estimates z and the effects θ are

    z = θ + L f + √D e        θ = L a + √D s

L is (r, K), the *axes* along which the noise of many responses moves together, and D is (r,), the variance that they
leave. f and e are noise; a is the effect along each axis, and s each response's own. An axis with a = 0 is
immaterial: what it adds to z is noise alone, and is taken out. The prior of a and s is learnt from all the responses.
"""
