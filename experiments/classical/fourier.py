"""u_t = Lu + D f(u), periodic on [-1, 1] up to t = 1, by Fourier modes and Cox and Matthews' ETDRK4."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float
from scipy.fft import irfft, rfft

Map = Callable[[np.ndarray], np.ndarray]
# The gallery's references lie at multiples of 1/100 in time, so steps come in multiples of this.
SNAPSHOTS = 100
# Below |z| = 1 the recurrence for φ_k(z) cancels, and this many terms of the series reach roundoff.
SERIES_TERMS = 17


@dataclass(frozen=True)
class Equation:
    """L and D are functions of the wavenumber. A leading axis on L and the start holds several solves at once."""

    linear: Map
    derivative: Map
    flux: Map
    start: Map
    # A start with a kink is transformed on a grid this much finer, as aliasing would cost digits.
    oversampling: int = 1


def burgers(nu: np.ndarray | float, start: Map) -> Equation:
    """An odd start stays odd, and so zero at both ends."""
    return Equation(lambda k: -nu * k**2, lambda k: -0.5j * k, np.square, start)


def uncertain_burgers(parameters: Float[np.ndarray, "solve 4"]) -> Equation:
    nu, a, b, c = parameters.T[:, :, None]
    return burgers(nu, lambda x: -a * np.sin(np.pi * x) + b * np.sin(2 * np.pi * x) + c * np.sin(3 * np.pi * x))


EQUATIONS = {
    "burgers_shock": burgers(0.01 / np.pi, lambda x: -np.sin(np.pi * x)),
    "allen_cahn": Equation(
        lambda k: 5 - 1e-4 * k**2, lambda k: -5 + 0 * k, lambda u: u * u * u, lambda x: x**2 * np.cos(np.pi * x), 32
    ),
    "kdv": Equation(lambda k: 1j * 0.022**2 * k**3, lambda k: -0.5j * k, np.square, lambda x: np.cos(np.pi * x)),
}


def _phi(z: np.ndarray) -> list[np.ndarray]:
    """φ₁, φ₂ and φ₃, where φ₀ = exp and φ_k(z) = 1/k! + z φ_{k+1}(z)."""
    small = np.abs(z) < 1
    far, near, values = np.where(small, 1, z), np.where(small, z, 0), [np.exp(z)]
    for k in range(3):
        values.append((values[-1] - 1 / math.factorial(k)) / far)
    third = np.polyval([1 / math.factorial(3 + term) for term in reversed(range(SERIES_TERMS))], near)
    second = 1 / 2 + near * third
    return [np.where(small, series, value) for series, value in zip((1 + near * second, second, third), values[1:])]


def etdrk4(equation: Equation, size: int, steps: int) -> Complex[np.ndarray, "snapshot *solve mode"]:
    """The spectrum on `size` points at each snapshot after the start."""
    k, dt, fine = np.pi * np.arange(size // 2 + 1), 1 / steps, size * equation.oversampling
    z, scale = dt * equation.linear(k), dt * equation.derivative(k)
    first, second, third = _phi(z)
    whole, half, stage = np.exp(z) + 0j, np.exp(z / 2) + 0j, scale * _phi(z / 2)[0] / 2 + 0j
    early, middle, late = (
        scale * weight + 0j for weight in (first - 3 * second + 4 * third, 2 * second - 4 * third, 4 * third - second)
    )

    def flux(spectrum: np.ndarray) -> np.ndarray:
        return rfft(equation.flux(irfft(spectrum, norm="forward")), norm="forward")

    u, snapshots = rfft(equation.start(np.linspace(-1, 1, fine, endpoint=False)), norm="forward")[..., : len(k)], []
    for _ in range(SNAPSHOTS):
        for _ in range(steps // SNAPSHOTS):
            f_u, drifted = flux(u), half * u
            a = drifted + stage * f_u
            f_a = flux(a)
            f_b = flux(drifted + stage * f_a)
            f_c = flux(half * a + stage * (2 * f_b - f_u))
            u = whole * u + early * f_u + middle * (f_a + f_b) + late * f_c
        snapshots.append(u)
    return np.array(snapshots)


def evaluate(
    spectra: Complex[np.ndarray, "snapshot *solve mode"], points: Float[np.ndarray, "point axis"], *solve: np.ndarray
) -> Float[np.ndarray, " point"]:
    """At points (x, t, ...) whose times are snapshots. For a batch, `solve` says to which one each point belongs."""
    chosen = spectra[np.rint(points[:, 1] * SNAPSHOTS).astype(int) - 1, *solve]
    terms = (chosen * np.exp(1j * np.pi * np.outer(points[:, 0] + 1, np.arange(chosen.shape[1])))).real
    return 2 * terms.sum(axis=1) - terms[:, 0] - terms[:, -1]
