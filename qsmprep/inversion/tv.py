"""Noise-weighted total variation (after Bilgic et al. 2015 and Milovic et al. 2018, doi:10.1002/mrm.27073).

Minimises huber(W (D chi + e + h - field)) + |e|^2 / error + alpha TV(chi) + |chi|^2 / signal.
The Huber loss keeps stray voxels from streaking, e is the field's spatially correlated error, and h
is harmonic background left at the rim. Every weight follows from the field's own spectrum.
"""

import numpy as np

from qsmprep.physics.differences import negative_laplacian_response
from qsmprep.physics.grid import Array
from qsmprep.physics.morphology import erode
from qsmprep.physics.problem import Problem
from qsmprep.physics.solvers import harmonic_part
from qsmprep.physics.total_variation import solve_total_variation
from qsmprep.physics.wiener import wiener_estimate

P=dict(c=1.0,g=0.5,hub=2.0,rim=0.1,h=0,it=20,step=1.0,sh=1.0,col=1.0)


def tv(problem: Problem) -> Array:
    problem, window = problem.windowed()
    grid, spectrum = problem.grid, problem.spectrum
    white = float(spectrum.error.min())
    signal = spectrum.on_grid(spectrum.signal, grid)
    typical_gradient = float(np.sqrt(np.mean(signal * negative_laplacian_response(grid))))
    step = white*P['step'] + 0.005*P['step']*float(signal.mean())
    edge = problem.mask & ~erode(problem.mask)
    gain = step / white * problem.weight**2 * np.where(edge, np.float32(P['rim']), 1)
    largest_pull = P['hub'] * step / white**0.5 * problem.weight * np.where(edge, np.float32(P['rim']**.5), 1)
    share = gain / (1 + gain)
    field = problem.field

    def fit_data(model: Array) -> Array:
        return model + np.clip(share * (field - model), -largest_pull, largest_pull)

    chi = wiener_estimate(problem)
    for rnd in range(1+P['h']):
        if rnd:
            field = problem.field - harmonic_part(problem.residual(chi), problem.mask, grid, 6)
        chi = solve_total_variation(
            fit_data, problem.kernel, grid, start=chi, strength=P['c'] * step / typical_gradient, shrinkage=P['sh']*typical_gradient, iterations=P['it'],
            model_error=P['col']*(spectrum.on_grid(spectrum.error, grid) - white) / step, ridge=P['g'] * step / signal,
        )
    return window.paste(chi * problem.mask)
