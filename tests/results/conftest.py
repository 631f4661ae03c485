from tests.postestimation.fits import logit_fit, shopping  # noqa: F401
