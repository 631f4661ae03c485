"""Small fits by every method, for a process of its own with other devices or hosts.

Run as `python -m tests.devices NAMES [PORT HOST]`. It prints what `results` gives, as JSON.
"""

import json
import sys
import warnings

import jax
import numpy as np

import jaxmnp as jm
from tests import compiling, exact, quadrature

RANDOM = [jm.RandomCoefficients({"x": "normal"})]
MIXED = jm.Probit("x | z", covariance=jm.Independent(), random=RANDOM)
CLASSES = jm.LatentClasses(2, shared=["b:Intercept", "c:Intercept", "b:z", "c:z"])
SHORT = dict(chains=3, draws=15, warmup=5)
FITS = {
    "SML": (exact.MODEL, jm.SML()),
    "panel SML": (jm.Logit("x | z", random=RANDOM), jm.SML()),
    "classes": (jm.Logit("x | z", classes=CLASSES), jm.SML()),
    "MACML": (MIXED, jm.MACML(pairs=4)),
    "MCEM": (MIXED, jm.MCEM(iterations=20)),
    "Gibbs": (jm.Probit("x | z", random=RANDOM), jm.Gibbs(**SHORT)),
}


def results(names, host=None):
    """173 people, who divide evenly among neither hosts nor devices."""
    table = quadrature.panel_frame(601)
    drawn = jm.simulate(
        MIXED, exact.read(table, panel="person"), quadrature.COEFFICIENTS | {"sd.x": 1}
    )
    table["y"] = np.eye(3, dtype=bool)[drawn.chosen].ravel()
    if host is not None:
        table = table[(table["person"] % 3 == 0) == host]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.FitWarning)
        data = exact.read(table, panel="person")
        fits = {name: jm.fit(FITS[name][0], data, FITS[name][1], progress=False) for name in names}
    return {
        name: [*fit.params, *fit.bse, fit.llf, fit.nobs, fit.llnull] for name, fit in fits.items()
    }


if __name__ == "__main__":
    names, *place = sys.argv[1:]
    if place:
        port, host = map(int, place)
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, 2, host, coordinator_bind_address=address)
    compiling.follow_parent()
    print(json.dumps([jax.device_count(), results(names.split(","), host if place else None)]))
