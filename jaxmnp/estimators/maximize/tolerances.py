"""What "near enough" means, for `fit` and `study` alike.

Distances are in standard errors. The elements of θ have no units: a step of 1 in one of them moves
the utilities by about the size of the errors.
"""

import math

# The fewest draws on which a fit may end, for each case or in a panel for each person. Fewer draws
# can all miss an improbable choice, and then agree with each other.
LEAST_DRAWS = 128
# The most draws, which bounds a fit's time and the size of the table of points.
MOST_DRAWS = 8192
# The most draws for a Hessian whose draws are costly: by GHK, with inner draws, or in a study.
MOST_COSTLY_DRAWS = 2048
# The draws of a study and of `likelihood`, which cannot raise them, if the simulator names none.
FIXED_DRAWS = 256
# The draws grow at most eightfold at a time: an error measured on few says little of very many.
MOST_DOUBLINGS = 3

# The length of the Newton step at which an optimizer stops, when more draws are sure to follow.
ROUGH = 0.5
# That length in a large sample, over the root of the number of parameters. For a subsample the root
# is the distance from its maximum to the whole sample's. Going nearer gains little, and the maximum
# of a subsample, or of few draws, is often at a singular Σ where the true one is not.
ROUGH_SHARE = 0.25
# The length at which an optimizer stops when one last Newton step will do the rest.
LOOSE = 0.1
# The length at which an optimizer stops when nothing follows.
TIGHT = 0.02
# An estimate this near the maximum has converged. The rest would move no interval visibly.
CONVERGED = 0.05
# How far from the estimate its Hessian may have been taken.
HESSIAN_DISTANCE = 0.1
# Over this distance the log-likelihood is taken as quadratic, so one Newton step covers it.
QUADRATIC = 0.25

# How far the estimation draws may move an estimate. The last Newton step, on four times as many
# draws, leaves about a third of that.
SIMULATION_SHIFT = 0.1
# On the boundary, the noise allowed in the log-likelihood on the estimation draws, which bounds the
# loss that they cause. It is a multiple of the error that the reported log-likelihood aims for.
BOUNDARY_NOISE = 2.5
# If simulation moves an estimate by more than this, that is warned of.
HARMFUL_SHIFT = 0.25

# The relative simulation error of a standard error for which the Hessian's draws are chosen.
STANDARD_ERROR_TARGET = 0.02
# Up to this relative error, raising the draws a second time is not worth its cost.
TOLERATED_STANDARD_ERROR = 0.03
# A larger relative error is warned of, since two seeds would then typically differ by over 5%.
HARMFUL_STANDARD_ERROR = 0.035
# At this relative error, noise can reverse the sign of the curvature, so BHHH's matrix stands in.
USELESS_STANDARD_ERROR = 0.25

# Simulation error falls about like this power of the number of scrambled Sobol points.
RATE = 0.7

# Information about θ below this, a standard error of ten times the errors' size, counts as none.
FLAT = 0.01
# The least information that an optimizer assumes in any direction, when θ is of order 1. This keeps
# steps finite where a variance is at zero or the likelihood is flat.
RIDGE = 0.05
# The share of the way to a singular matrix, or to a parameter's limit, that one step may go.
TO_BOUNDARY = 0.5
# Σ is singular if some contrast of the errors has this share of the largest standard deviation.
SINGULAR = 0.03
# A loss of log-likelihood that is not worth a step: that of a move of 0.1 standard errors.
NEGLIGIBLE_LOSS = 0.005
# Maxima this close in log-likelihood are the same. The gap could come from where a search stopped.
SAME_MAXIMUM = 0.02
# A loss that a 5% test of one parameter would not notice.
INSIGNIFICANT_LOSS = 1.92

# The simulation error of the reported log-likelihood, far below what could change a test.
NEGLIGIBLE_ERROR = 0.02
# That error in a panel, where each digit costs far more draws.
NEGLIGIBLE_PANEL_ERROR = 0.05
# The cases, and the people of a panel, beyond which those two errors grow with the sample.
MODERATE_SAMPLE = 5000
MODERATE_PANEL = 1250

# A subsample only finds a start, so it adds no error to the result. Its maximum must be near enough
# for a few steps on the whole sample to finish. So a subsample has a least number of cases, in all
# and for each parameter; in a panel a least number of people; and a least share of the whole.
SUBSAMPLE = 16_384
SUBSAMPLE_PER_PARAMETER = 200
SUBSAMPLE_PEOPLE = 1024
SUBSAMPLE_PEOPLE_PER_PARAMETER = 50
SUBSAMPLE_SHARE = 1 / 16


def more_draws(draws: int, excess: float, most_doublings: int = MOST_DOUBLINGS) -> int:
    """About enough draws to divide an error by `excess`. The caller measures the error again."""
    if not excess > 1:
        return draws
    doublings = max(1, round(min(math.log2(excess) / RATE, most_doublings)))
    return max(draws, min(draws * 2**doublings, MOST_DRAWS))


def negligible_error(panel: bool, decision_makers: float) -> float:
    """The simulation error that the reported log-likelihood aims for.

    In a large sample the error grows as the sampling error does, like the square root of the size.
    A fit's time then stays in proportion to the size.
    """
    if panel:
        return NEGLIGIBLE_PANEL_ERROR * math.sqrt(max(1, decision_makers / MODERATE_PANEL))
    return NEGLIGIBLE_ERROR * math.sqrt(max(1, decision_makers / MODERATE_SAMPLE))


def subsample_size(decision_makers: int, parameters: int, choices: float = 1.0) -> int | None:
    """How many decision makers a search starts on, or None if a subsample would save little time.

    `choices` is the mean number of choices that a decision maker makes.
    """
    cases = max(SUBSAMPLE, SUBSAMPLE_PER_PARAMETER * parameters)
    people = max(SUBSAMPLE_PEOPLE, SUBSAMPLE_PEOPLE_PER_PARAMETER * parameters)
    size = max(round(cases / choices), min(people, cases), int(SUBSAMPLE_SHARE * decision_makers))
    return size if decision_makers >= 3 * size else None
