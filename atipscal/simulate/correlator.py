"""The simulated visibilities and their coordinates."""

import erfa
import numpy as np

from ..physics import geometry
from ..records import Array
from .observe import Truth
from .scene import TARGET
from .track import site_of

SECOND_POL = ("YY", "LL")


def uvw_m(truth: Truth, integrations: Array) -> Array:
    """Each antenna's J2000 coordinates [integration, antenna, 3], to within nutation and aberration."""
    time_s = truth.dumps.time_s[integrations]
    ra, dec = truth.radec[truth.dumps.field[integrations]].T
    zero = np.zeros_like(ra)
    axes = np.array(
        [
            [-np.sin(ra), np.cos(ra), zero],
            [-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)],
            [np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)],
        ]
    ).transpose(2, 0, 1)
    about_m = truth.position_m - truth.position_m.mean(axis=0)
    return about_m @ (axes @ geometry.earth_to_j2000(time_s)).transpose(0, 2, 1)


def instrument_phase(truth: Truth, spw: int) -> Array:
    """Constant radians [antenna, channel, pol]: an offset and a delay."""
    scene, rng = truth.scene, np.random.default_rng([truth.scene.seed, 3, spw])
    offset, slope = rng.uniform(-np.pi, np.pi, (2, scene.antennas, 1, 2))
    if scene.polarised:  # as if the reference antenna's cross-hand phase had been calibrated
        offset[0], slope[0] = offset[0, :, :1], slope[0, :, :1]
    across = (np.arange(scene.channels)[:, None] + 0.5) / scene.channels - 0.5
    return offset + 2 * scene.delay_turns * slope * across


def visibilities(truth: Truth, spw: int, integrations: Array, on_source: Array, rng: np.random.Generator) -> Array:
    """[integration, baseline, channel, product], baselines as `numpy.triu_indices`.

    Where a baseline is not `on_source` [integration, baseline], it has only noise.
    """
    scene = truth.scene
    one, two = np.triu_indices(scene.antennas, 1)
    gain = np.exp(1j * truth.rad_per_m[spw] * truth.path_m[integrations]).astype(np.complex64)
    flux_jy = np.take(scene.flux_jy, truth.dumps.field[integrations]).astype(np.float32)
    sky = np.where(on_source, flux_jy[:, None] * gain[:, one] * gain[:, two].conj(), 0)
    instrument = np.exp(1j * instrument_phase(truth, spw))
    first, second = ([int(product[end] in "YL") for product in scene.products] for end in (0, -1))
    response = (instrument[one][..., first] * instrument[two][..., second].conj()).astype(np.complex64)
    noise = rng.standard_normal((*sky.shape, *response.shape[1:], 2), np.float32).view(np.complex64)[..., 0]
    noise *= scene.visibility_noise * scene.channels**0.5
    if not scene.polarised:
        return noise + sky[..., None, None] * (response * np.equal(first, second))
    seen = through_feeds(truth, integrations)[..., first, second].astype(np.complex64)
    return noise + sky[..., None, None] * response * seen[:, :, None]


def brightness(quv: tuple[float, float, float], circular: bool) -> Array:
    """[feed, feed], of a source with I = 1."""
    q, u, v = quv
    if circular:
        return np.array([[1 + v, q + 1j * u], [q - 1j * u, 1 - v]])
    return np.array([[1 + q, u + 1j * v], [u - 1j * v, 1 - q]])


def through_feeds(truth: Truth, integrations: Array) -> Array:
    """D_i P B (D_j P)^H [integration, baseline, feed, feed]: the brightness B, turned by P and leaking by D.

    The reference antenna does not leak, since an unpolarised calibrator cannot show that.
    """
    scene, dumps = truth.scene, truth.dumps
    circular, latitude = scene.products[0][0] in "RL", site_of(scene)[1]
    angle = erfa.hd2pa(*erfa.ae2hd(dumps.azimuth[integrations], dumps.elevation[integrations], latitude), latitude)
    cos, sin, zero = np.cos(angle), np.sin(angle), np.zeros(len(angle))
    turn = np.array([[cos - 1j * sin, zero], [zero, cos + 1j * sin]] if circular else [[cos, sin], [-sin, cos]])
    turn = np.moveaxis(turn, 2, 0)
    on_target = (dumps.field[integrations] == TARGET)[:, None, None]
    turned = turn @ np.where(on_target, brightness(scene.target_quv, circular), np.eye(2)) @ turn.conj().swapaxes(1, 2)
    leaks = scene.leakage * np.random.default_rng([scene.seed, 7]).standard_normal((scene.antennas, 2, 2, 2)) @ [1, 1j]
    leaks[0] = 0
    feeds = np.eye(2) + (1 - np.eye(2)) * leaks / 2**0.5
    one, two = np.triu_indices(scene.antennas, 1)
    return feeds[one] @ turned[:, None] @ feeds[two].conj().swapaxes(1, 2)
