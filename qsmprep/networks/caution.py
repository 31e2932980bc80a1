"""How far a correction that was learnt on simulations is believed.

In nuclei and lesions it holds in vivo. Elsewhere it flattens trends that real brains have, and the
noisier the field, the more it leans on simulated anatomy. A Wiener estimate knows no anatomy and
errs differently, so a share of that is mixed in.
"""

import numpy as np

from qsmprep.networks.base import Features
from qsmprep.physics.dipole import dipole_kernel
from qsmprep.physics.fourier import apply_filter
from qsmprep.physics.grid import Array
from qsmprep.physics.morphology import smooth, smooth_inside
from qsmprep.physics.wiener import wiener_response

_NUCLEUS_MM, _TREND_MM = 2.5, 5.0
_CORRECTION_SHARE = 2 / 3
_WIENER_SHARE, _IN_VIVO_ERROR_RATIO = 0.25, 0.06


def tempered(chi: Array, start: Array, field: Array, features: Features) -> Array:
    """`chi` is the network's refinement of `start`. All are in units of about twice the median tissue value."""
    grid, spectrum, correction = features.grid, features.spectrum, chi - start
    assert spectrum is not None
    ordinary = np.clip(2 - np.abs(smooth(chi, grid, _NUCLEUS_MM)), 0, 1)
    trend = smooth_inside(correction, features.mask * (ordinary + 0.001), grid, _TREND_MM)
    chi = start + (1 - (1 - _CORRECTION_SHARE) * ordinary) * (correction - ordinary * trend)

    share = _WIENER_SHARE * min(float(np.median(spectrum.error / spectrum.signal)) / _IN_VIVO_ERROR_RATIO, 1.0)
    wiener = apply_filter(field, wiener_response(dipole_kernel(grid), spectrum.error_ratio(grid)))
    return chi + share * ordinary * (wiener - chi)
