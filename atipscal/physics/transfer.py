"""Radiative transfer through ATM's layers: how bright each band is, and how it answers extra vapour or cloud."""

from dataclasses import dataclass

import numpy as np

from ..records import Array, Profile

PLANCK_K_PER_HZ = 4.799243e-11
COSMIC_K = 2.725
TURBULENT_HEIGHT_M = 1000.0
WATER_LINE_HZ = 183.31e9
SETTLED = 1e-5  # a retrieval's last step, as a share of the water and in mm of cloud
WVR_COUPLING, WVR_SPILL_K = 0.98, 275.0
WVR_OFFSET_HZ, WVR_WIDTH_HZ = np.array([[1.25e9, 3.25e9, 5.5e9, 7.25e9], [1.5e9, 2.5e9, 2e9, 1.5e9]])  # ALMA's filters


@dataclass(frozen=True)
class Response:
    """Each array is [band, time]."""

    kelvin_per_m: Array  # of excess path along the line of sight
    curvature_per_m: Array  # the share by which that slope falls per metre
    liquid: Array  # metres of apparent path per mm of cloud water
    pwv_mm: float


def path_per_water(kelvin: Array | float) -> Array | float:
    """Metres of excess path per kg/m2 of vapour: the bracket of the paper's equations 3, 4 and 7."""
    return 1e-3 * (0.076 + 1742 / kelvin)


def wvr_passbands(offset_hz: Array, width_hz: Array) -> list[Array]:
    """Frequencies that sample both sidebands of each filter."""
    across = np.array([-3, -1, 1, 3]) / 8
    return [WATER_LINE_HZ + np.outer([-1, 1], o + w * across).ravel() for o, w in zip(offset_hz, width_hz)]


def liquid_opacity(frequency_hz: Array) -> Array:
    """Per mm of droplets near freezing: Rayleigh absorption with a single Debye relaxation."""
    permittivity = 5.5 + (88 - 5.5) / (1 - 1j * frequency_hz / 9e9)
    return 6 * np.pi * frequency_hz / 3e11 * ((permittivity - 1) / (permittivity + 2)).imag


class Sky:
    """A profile as seen by a set of bands. Fluctuations are put in the layers around `height_m`."""

    def __init__(self, profile: Profile, band_hz: tuple[Array, ...], height_m: float = TURBULENT_HEIGHT_M) -> None:
        frequency = np.concatenate(band_hz)
        where = np.searchsorted(profile.frequency_hz, frequency)
        owner = np.repeat(np.arange(len(band_hz)), [len(band) for band in band_hz])
        self._average = (owner == np.arange(len(band_hz))[:, None]) / np.bincount(owner)[:, None]
        turbulent = np.exp(-0.5 * ((profile.height_m - height_m) / 500) ** 2)
        turbulent /= turbulent.sum()
        self._dry, self._wet = profile.dry[where], profile.wet[where] * profile.water_share
        self._per_path = profile.wet[where] * turbulent / (turbulent @ path_per_water(profile.temperature_k))
        self._per_liquid = liquid_opacity(frequency)[:, None] * turbulent
        quantum = PLANCK_K_PER_HZ * frequency
        self._glow = quantum[:, None] / np.expm1(quantum[:, None] / profile.temperature_k)
        self._cosmic = quantum / np.expm1(quantum / COSMIC_K)
        self.pwv_mm = profile.pwv_mm

    def brightness(
        self, airmass: Array, pwv_mm: Array | float, path_m: Array | float = 0.0, liquid_mm: Array | float = 0.0
    ) -> Array:
        """Kelvin [band, time]. `pwv_mm` is at the zenith; the extra path and liquid are along the line of sight."""
        slant, water, path, liquid = (np.reshape(v, (-1, 1, 1)) for v in (airmass, pwv_mm, path_m, liquid_mm))
        depth = slant * (self._dry + water * self._wet) + path * self._per_path + liquid * self._per_liquid
        reaching = np.exp(-np.cumsum(depth, axis=-1))
        kelvin = (self._glow * -np.diff(reaching, axis=-1, prepend=1.0)).sum(axis=-1) + self._cosmic * reaching[..., -1]
        return self._average @ kelvin.T

    def retrieve(self, airmass: Array, kelvin: Array) -> tuple[Array, Array]:
        """Water column and cloud water (mm, [time]) from a water-line radiometer's readings [band, time]."""
        sky_k = (kelvin - (1 - WVR_COUPLING) * WVR_SPILL_K) / WVR_COUPLING
        weight, sky_k = np.isfinite(sky_k) / (1 + 0.02 * np.nan_to_num(sky_k)), np.nan_to_num(sky_k)
        pwv, liquid = np.ones(len(airmass)), np.zeros(len(airmass))
        for _ in range(12):
            now = self.brightness(airmass, pwv, 0.0, liquid)
            by_water = (self.brightness(airmass, pwv * 1.01, 0.0, liquid) - now) / 0.01
            by_cloud = (self.brightness(airmass, pwv, 0.0, liquid + 1e-3) - now) / 1e-3
            slopes = np.stack([by_water, by_cloud], axis=-1) * weight[..., None]
            # The ridge keeps a small error in the model's continuum from being taken for thick cloud.
            normal = np.einsum("bti,btj->tij", slopes, slopes) + np.diag([1e-3, 100.0])
            pull = np.einsum("bti,bt->ti", slopes, (sky_k - now) * weight) - np.outer(liquid, [0, 100.0])
            step = np.linalg.solve(normal, pull[..., None])[..., 0]
            pwv = np.clip(pwv * np.exp(np.clip(step[:, 0], -0.7, 0.7)), 0.02, 30)
            liquid, before = np.clip(liquid + step[:, 1], 0, 1), liquid
            if np.abs([step[:, 0], liquid - before]).max() < SETTLED:
                break
        return pwv, liquid

    def response(self, airmass: Array, wvr_kelvin: Array | None = None) -> Response:
        """At each air mass [time]. A water-line radiometer's readings [band, time] override the profile's water."""
        pwv, liquid, coupling = np.full(len(airmass), self.pwv_mm), np.zeros(len(airmass)), 1.0
        if wvr_kelvin is not None:
            (pwv, liquid), coupling = self.retrieve(airmass, wvr_kelvin), WVR_COUPLING
        step_m = 5e-5
        less, now, more = (self.brightness(airmass, pwv, path, liquid) for path in (-step_m, 0.0, step_m))
        slope = np.maximum((more - less) / (2 * step_m), 1e-6)
        cloud = (self.brightness(airmass, pwv, 0.0, liquid + 1e-4) - now) / 1e-4
        curvature = np.maximum(2 * now - more - less, 0) / step_m**2 / slope
        return Response(coupling * slope, curvature, cloud / slope, float(np.median(pwv)))
