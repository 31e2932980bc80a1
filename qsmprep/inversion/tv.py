"""Noise-weighted total variation by ADMM (after Milovic et al. 2018, doi:10.1002/mrm.27073).

Minimises huber(W (D chi + e - field)) + |e|^2 / error + alpha TV(chi) + |chi|^2 / signal.
The Huber loss keeps stray voxels from streaking. As in weak-harmonic QSM, a second field e takes up
what is not susceptibility; it has the measured error's spectrum, so it is mostly smooth residual
background. Sources outside the mask are free to explain the rim, and are then dropped.
"""

from qsmprep.inversion.regularised import Regularised
from qsmprep.physics.grid import Array
from qsmprep.physics.problem import Problem


def tv(problem: Problem) -> Array:
    problem, window = problem.windowed()
    model = Regularised(problem)
    fit = model.data_fit(problem.field, outlier_sigmas=0.7)
    return window.paste(model.solve(fit, 0.35, iterations=16, correlated_error=0.04, ridge=0.1) * problem.mask)
