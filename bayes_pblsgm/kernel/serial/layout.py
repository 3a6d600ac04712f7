"""The state-space model of serial residuals, and the indices of its arrays.

An outcome's residual is ``scale * (state + nugget * noise)``, and from visit to visit
``state = carry * state + shock * noise``, where carry is the AR(1) coefficient over the gap and shock the innovation's
SD. Each noise has the covariance Θ between the outcomes. A *cell* is one outcome at one visit.
"""

# How a block's residuals are handled. DIRECT needs every state observed: no nugget, and no outcome that resumes.
INDEPENDENT, DIRECT, FILTERED = range(3)

# The last axis of `Blocks.timing`, and of the parameters: what each is multiplied by, and what it is.
#   GAP: typical gaps since the visit before, or `NO_GAP`; the logit of the carry over one typical gap.
#   REPEATS: 1 if the outcome has a nugget; the logit of the correlation between repeats at one time.
#   From SPLINES on: the spline's basis; its coefficients, whose sum is the log of the scale.
GAP, REPEATS, SPLINES = range(3)
NO_GAP = -1.0

# Rows of `Workspace.serial`. These two are flat (outcome, outcome) and (outcome, parameter).
THETA, PARAMETERS = range(2)
# The others are flat (outcome, slot). The standardised innovation of x is ``OWN * x - EARLIER * (x a visit before)``.
CARRY, SHOCK, NUGGET, SCALE, INVERSE_SCALE, OWN, EARLIER, SHOCK_SLOPE = range(2, 10)
# Gradients in the logs of those, and spare rows.
GRAD_CARRY, GRAD_SHOCK, GRAD_NUGGET, SPARE = range(10, 14)
# Then the filter's three (slot, outcome, outcome) arrays, and after them a row for each column of loadings.
FILTER = SPARE + 5
