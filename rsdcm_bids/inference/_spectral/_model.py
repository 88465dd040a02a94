"""The parameters of the cross-spectrum S = H G W G* H* + U C Uᵀ + R, with G = (iω - A)⁻¹.

All of them sit in one matrix θ with a row for each region: the region's row of A, its loadings U
on the common signals, then its own parameters, whose columns are named below. Every region has
the same drive intensity, so A is in the units in which it is reported, and H carries the gain.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import get_lapack_funcs

from rsdcm_bids.model._hrf import N_COMPONENTS, transfer_functions

GAIN, DELAY, COLOUR, LEVEL, PINK = range(5)
"""log gain and delay (s) of H; log(-λ) or β of W; for R, the log level of white
noise and the log ratio of 1/f noise to it."""
SHAPE = slice(5, 5 + N_COMPONENTS)
N_LOCAL = SHAPE.stop
RESPONSE_COLUMNS = [GAIN, DELAY, COLOUR, *range(SHAPE.start, SHAPE.stop)]
NOISE_COLUMNS = [LEVEL, PINK]

REFERENCE = 2 * np.pi * 0.04
"""rad/s, mid-band. Here a change of colour leaves the power as it is, which decouples the gain."""
NOISE_KNEE = 2 * np.pi * 0.03
"""rad/s. 1/f noise levels off below this, so that its variance is finite."""
NOISE_PIVOT = 2 * np.pi * 0.18
"""rad/s. The ratio of 1/f to white noise is stated here, where noise dominates."""


@dataclass(frozen=True)
class Model:
    """What is needed beside θ to evaluate the spectrum at the frequencies `omega`."""

    noise: str
    omega: np.ndarray
    basis: np.ndarray
    """Transfer functions of the response basis, [frequency, component]."""
    common: np.ndarray
    """Spectra C of the common signals, [frequency, signal]."""
    blind: np.ndarray
    """[region, direction]: combinations of regions that preprocessing has emptied."""

    def at(self, omega: np.ndarray, responses: np.ndarray) -> "Model":
        """The same model at other frequencies."""
        common = np.empty((len(omega), self.common.shape[1]))
        for new, old in zip(common.T, self.common.T, strict=True):
            new[:] = np.exp(np.interp(omega, self.omega, np.log(old)))
        return Model(self.noise, omega, transfer_functions(omega, responses), common, self.blind)


@dataclass(frozen=True)
class Spectra:
    """The factors of S. Diagonal ones are [frequency, region], and slopes add a last axis."""

    connectivity: np.ndarray
    loadings: np.ndarray
    common: np.ndarray
    response: np.ndarray
    response_slopes: np.ndarray
    """∂H by the `RESPONSE_COLUMNS`."""
    measurement: np.ndarray
    measurement_slopes: np.ndarray
    """∂ log R by the `NOISE_COLUMNS`."""
    drive_shapes: np.ndarray
    drive_weights: np.ndarray
    """1 / W = shapes [frequency, term] @ weights [term, region]. Few terms keep K cheap."""
    drive_weight_slopes: np.ndarray
    """∂ (1 / W) by `COLOUR` = shapes @ these."""

    @property
    def drive(self) -> np.ndarray:
        return 1 / (self.drive_shapes @ self.drive_weights)

    @property
    def drive_slope(self) -> np.ndarray:
        """∂ log W by `COLOUR`."""
        return -self.drive * (self.drive_shapes @ self.drive_weight_slopes)


BLIND_VARIANCE = 1e4
"""Variance along an emptied direction: so large that the likelihood ignores the direction."""


def split(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Views of the connectivity, the loadings and the regions' own parameters."""
    return theta[:, : len(theta)], theta[:, len(theta) : -N_LOCAL], theta[:, -N_LOCAL:]


def _drive(noise: str, omega: np.ndarray, colour: np.ndarray) -> tuple[np.ndarray, ...]:
    """Shapes, weights and weight slopes of 1 / W, and its log and log slope at `REFERENCE`."""
    one, zero = np.ones_like(colour), np.zeros_like(colour)
    if noise == "white":
        return np.ones((len(omega), 1)), one[None], zero[None], zero, zero
    if noise == "powerlaw":
        log = np.log(omega / REFERENCE)
        power = np.exp(colour.mean() * log)
        return np.c_[power, power * log], np.array([one, zero]), np.array([zero, one]), zero, zero
    squared_rate = np.exp(2 * (colour if noise == "var" else one * colour.mean()))
    reference = REFERENCE**2 + squared_rate
    return (
        np.c_[np.ones_like(omega), omega**2],
        np.array([squared_rate, one]),
        np.array([2 * squared_rate, zero]),
        np.log(reference),
        2 * squared_rate / reference,
    )


def spectra(theta: np.ndarray, model: Model) -> Spectra:
    """Evaluate the factors of S and their derivatives."""
    connectivity, loadings, local = split(theta)
    omega = model.omega[:, None]
    shapes, weights, weight_slopes, offset, offset_slope = _drive(
        model.noise, model.omega, local[:, COLOUR]
    )
    scale = np.exp(local[:, GAIN] + offset / 2 - 1j * omega * local[:, DELAY])
    response = scale * (model.basis[:, :1] + model.basis[:, 1:] @ local[:, SHAPE].T)
    response_slopes = np.empty((*response.shape, len(RESPONSE_COLUMNS)), complex)
    response_slopes[..., 0] = response
    response_slopes[..., 1] = -1j * omega * response
    response_slopes[..., 2] = offset_slope / 2 * response
    response_slopes[..., 3:] = scale[..., None] * model.basis[:, None, 1:]
    pink = np.exp(local[:, PINK]) * np.sqrt(
        (NOISE_PIVOT**2 + NOISE_KNEE**2) / (omega**2 + NOISE_KNEE**2)
    )
    measurement_slopes = np.ones((*response.shape, 2))
    measurement_slopes[..., 1] = pink / (1 + pink)
    blind = np.full((len(omega), model.blind.shape[1]), BLIND_VARIANCE)
    return Spectra(
        connectivity,
        np.hstack([loadings, model.blind]),
        np.hstack([model.common, blind]),
        response,
        response_slopes,
        np.exp(local[:, LEVEL]) * (1 + pink),
        measurement_slopes,
        shapes,
        weights,
        weight_slopes,
    )


def transfer(
    factors: Spectra, omega: np.ndarray, part: slice, kind: DTypeLike = np.complex128
) -> np.ndarray:
    """G = (iω - A)⁻¹ at the frequencies `omega[part]`, in the precision `kind`."""
    identity = np.eye(len(factors.connectivity), dtype=kind)
    result = (1j * omega[part, None, None] * identity - factors.connectivity).astype(kind)
    factorise, solve = get_lapack_funcs(("getrf", "getrs"), [identity])  # NumPy would use doubles
    for matrix in result:
        lower_upper, pivots, _ = factorise(matrix.T, overwrite_a=True)
        matrix.T[:] = solve(lower_upper, pivots, identity.T)[0]
    return result


def cross_spectrum(factors: Spectra, omega: np.ndarray, part: slice = slice(None)) -> np.ndarray:
    """S at the frequencies `omega[part]`, [frequency, region, region]."""
    root = factors.response[part, :, None] * transfer(factors, omega, part)
    root *= np.sqrt(factors.drive[part, None])
    spectrum = root @ root.conj().swapaxes(1, 2)
    spectrum += (factors.loadings * factors.common[part, None]) @ factors.loadings.T
    np.einsum("bii->bi", spectrum)[:] += factors.measurement[part]
    return spectrum
