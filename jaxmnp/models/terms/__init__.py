"""The random terms that a model can add to utility.

Ben-Akiva and Bolduc (1996) write U = Xβ + Fζ + ν (eq. 8). Their ζ is η here, and their ν is the
kernel ε. Each structure of their §4 is one choice of the loadings F:

| in the paper | F | here |
| --- | --- | --- |
| §4.1, heteroscedastic (eq. 13) | T | `components.Heteroscedastic` |
| §4.2, factor analytic (eq. 16) | QT | `factors.Factors` |
| §4.2, error components (eq. 18) | GT | `components.ErrorComponents` |
| §4.3, autoregressive (eq. 20) | (I − ρW)⁻¹T | `autoregressive.Autoregressive` |
| §4.4, random coefficients (eq. 22) | XΓ | `coefficients.RandomCoefficients` |

`models/identification.py` covers the paper's remarks on identification. Its simulator (eq. 12) is
`simulators/logit_kernel.py`, averaged by `engine/mixed.py`.
"""
