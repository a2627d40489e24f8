"""A slow, dense, literal NumPy reading of "Precoded Zak-OTFS for Per-Carrier Equalization".

It shares no code with the package. Filters are dictionaries ``{(k, l): tap}``, and frames are
flattened row by row.
"""

import itertools

import numpy as np


def taps_of(h):
    h = np.asarray(h)
    k0, l0 = h.shape[0] // 2, h.shape[1] // 2
    return {(k - k0, l - l0): complex(tap) for (k, l), tap in np.ndenumerate(h)}


def array_of(taps, shape):
    assert all(abs(k) <= shape[0] // 2 and abs(l) <= shape[1] // 2 for k, l in taps)
    h = np.zeros(shape, complex)
    for (k, l), tap in taps.items():
        h[k + shape[0] // 2, l + shape[1] // 2] = tap
    return h


def cis(turns):
    return np.exp(2j * np.pi * turns)


def channel_matrix(taps, m, n):
    """y[k, l] = Σ h[k', l'] x_dd[k − k', l − l'] e^(j2πl'(k − k')/MN), x_dd quasi-periodic."""
    matrix = np.zeros((m * n, m * n), complex)
    k, l = np.divmod(np.arange(m * n), n)
    for (dk, dl), tap in taps.items():
        quasi_period = cis((k - dk) // m * (l - dl) / n)
        column = (k - dk) % m * n + (l - dl) % n
        matrix[k * n + l, column] += tap * quasi_period * cis(dl * (k - dk) / (m * n))
    return matrix


def compose(h, a, size):
    """h_a[k, l] = Σ a[k', l'] h[k − k', l − l'] e^(j2πk'(l − l')/MN)."""
    result = {}
    for ((ka, la), tap_a), ((kh, lh), tap_h) in itertools.product(a.items(), h.items()):
        key = (ka + kh, la + lh)
        result[key] = result.get(key, 0) + tap_a * tap_h * cis(ka * lh / size)
    return result


def rrc(beta):
    def pulse(x):
        x = x + 1e-9  # steps off the removable singularities
        top = np.sin(np.pi * x * (1 - beta)) + 4 * beta * x * np.cos(np.pi * x * (1 + beta))
        return top / (np.pi * x * (1 - (4 * beta * x) ** 2))

    return pulse


def unit_energy(shape):
    x = np.arange(-200, 200, 1 / 32)
    return lambda at: shape(at) / np.sqrt(np.sum(shape(x) ** 2) / 32)


def gaussian(alpha):
    return unit_energy(lambda x: np.exp(-alpha * x**2))


def gaussian_sinc(alpha):
    return unit_energy(lambda x: np.sinc(x) * np.exp(-alpha * x**2))


def effective_taps(m, n, doppler_period, pulses, paths, half_widths, reach=3000):
    """w_rx ∗σ h_phy ∗σ w_tx at (k/B, l/T), by numerical integration.

    One path gives (h_phy ∗σ w_tx)(τ, ν) = g w_tx(τ − τᵢ, ν − νᵢ) e^(j2πνᵢ(τ − τᵢ)). The outer
    twisted convolution, with w_rx(τ', ν') = w_tx(τ', ν') e^(j2πν'τ') and its own e^(j2πν'(τ − τ')),
    is an integral over x = Bτ' times one over y = Tν'.
    """
    bandwidth, duration = m * doppler_period, n / doppler_period
    p1, p2 = pulses
    step = 1 / 7.3
    x = np.arange(-reach, reach, step) + 0.0123
    taps = {}
    for k in range(-half_widths[0], half_widths[0] + 1):
        tau = k / bandwidth
        for l in range(-half_widths[1], half_widths[1] + 1):
            taps[k, l] = 0
        for gain, delay, doppler in zip(*paths, strict=True):
            twist = cis(doppler * (tau - x / bandwidth - delay))
            over_delay = step * np.sum(p1(x) * p1(k - x - bandwidth * delay) * twist)
            outer = p2(x) * cis(x / duration * tau)
            for l in range(-half_widths[1], half_widths[1] + 1):
                over_doppler = step * np.sum(outer * p2(l - x - duration * doppler))
                taps[k, l] += gain * over_delay * over_doppler
    return taps


def period(size):
    return range(-(size // 2), size - size // 2)


def precoder_matrix(h, support, m, n):
    """The paper's H, with the (k, l) of its rows and of its columns."""
    k_min, k_max, l_max = support
    rows = [(k, l) for l in period(n) for k in period(m)]
    columns = [
        (k, l)
        for l in range(period(n)[0] + l_max, period(n)[-1] - l_max + 1)
        for k in range(period(m)[0] - k_min, period(m)[-1] - k_max + 1)
    ]
    matrix = np.zeros((len(rows), len(columns)), complex)
    for (i, (k, l)), (j, (ka, la)) in itertools.product(enumerate(rows), enumerate(columns)):
        if k_min <= k - ka <= k_max and abs(l - la) <= l_max:
            matrix[i, j] = h.get((k - ka, l - la), 0) * cis(ka * (l - la) / (m * n))
    return matrix, rows, columns


def theorem_1(h, support, m, n, rho):
    matrix, rows, columns = precoder_matrix(h, support, m, n)
    origin = rows.index((0, 0))
    others = np.delete(matrix, origin, 0)
    b = np.eye(len(columns)) / rho + others.conj().T @ others
    a = np.linalg.solve(b, matrix[origin].conj())
    return dict(zip(columns, a / np.linalg.norm(a), strict=True))


def sinr(h_a, rho):
    useful = abs(h_a[0, 0]) ** 2
    return useful / (1 / rho + sum(abs(tap) ** 2 for key, tap in h_a.items() if key != (0, 0)))


def within(h, support):
    k_min, k_max, l_max = support
    return {(k, l): tap for (k, l), tap in h.items() if k_min <= k <= k_max and abs(l) <= l_max}


def lmmse(matrix, y, known, is_data, covariance):
    """Unbiased LMMSE estimates of the data and their error variances."""
    data = matrix[:, is_data]
    weights = np.linalg.solve(data @ data.conj().T + covariance, data).conj().T
    gain = np.einsum("ij,ji->i", weights, data).real
    return weights @ (y - matrix @ known) / gain, 1 / gain - 1


def regularised_inverse(matrix, rho):
    return matrix.conj().T @ np.linalg.inv(matrix @ matrix.conj().T + np.eye(len(matrix)) / rho)


def read_off(pilot, y, taps):
    """The cross-ambiguity: the frame's product with the pilot as each single tap would bring it."""
    images = {tap: channel_matrix({tap: 1}, *pilot.shape) @ pilot.ravel() for tap in taps}
    return {tap: np.vdot(image, y) / np.vdot(pilot, pilot) for tap, image in images.items()}


def gain_over_prior(filters, y, x, variance, no):
    """A frame's received energy at one antenna, over what the prior expects."""
    received = np.mean(np.sum(np.abs(y) ** 2 - no, (-2, -1)))
    return received / ((np.sum(np.abs(x) ** 2) + np.sum(variance)) * np.sum(np.abs(filters) ** 2))


def bayesian_estimate(filters, y, x, variance, noise, correlated=False):
    """The LMMSE estimate of h = Σ cᵢ filters[i] for unit cᵢ, and each tap's error variance.

    The frame sent has the mean ``x`` and the ``variance`` on each carrier. Unless ``correlated``,
    the covariance of what its unknown part brings is cut to the diagonal.
    """
    matrices = [channel_matrix(taps_of(u), *x.shape) for u in filters]
    a = np.array([u @ x.ravel() for u in matrices]).T
    unknown = sum((u * variance.ravel()) @ u.conj().T for u in matrices)
    covariance = noise + (unknown if correlated else np.diag(np.diag(unknown)))
    error = np.linalg.inv(a.conj().T @ np.linalg.solve(covariance, a) + np.eye(len(filters)))
    weights = error @ a.conj().T @ np.linalg.solve(covariance, y.ravel())
    flat = np.reshape(filters, (len(filters), -1))
    variances = np.einsum("it,ij,jt->t", flat, error, flat.conj()).real
    return np.tensordot(weights, filters, 1), variances.reshape(filters[0].shape)


def expectation_propagation(matrix, y, no, points, prior, num_steps, num_streams=1):
    """Extrinsic symbols and variances. ``prior`` is ``[carriers, points]``, as probabilities."""

    def frame_mean(values):
        return np.repeat(values.reshape(num_streams, -1).mean(1), len(values) // num_streams)

    mean = prior @ points
    v = frame_mean(prior @ np.abs(points) ** 2 - np.abs(mean) ** 2)
    for _ in range(num_steps):
        sigma = np.linalg.inv(matrix.conj().T @ matrix / no + np.diag(1 / v))
        g = 1 - np.diag(sigma).real / v
        x_hat = mean + sigma @ matrix.conj().T @ (y - matrix @ mean) / (no * g)
        no_eff = np.diag(sigma).real / g
        odds = prior * np.exp(-(np.abs(x_hat[:, None] - points) ** 2) / no_eff[:, None])
        odds /= odds.sum(1, keepdims=True)
        seen = odds @ points
        spread = odds @ np.abs(points) ** 2 - np.abs(seen) ** 2
        slope = frame_mean(spread / no_eff)
        new_v = np.maximum(frame_mean(spread) / (1 - slope), 1e-5)
        weighted = 0.3 * mean / v + 0.7 * (seen - slope * x_hat) / (1 - slope) / new_v
        v = 1 / (0.3 / v + 0.7 / new_v)
        mean = v * weighted
    return x_hat, no_eff


def block_matrix(h, m, n):
    """The matrix of the filters ``h[output, input]``, on frames that follow one another."""
    return np.block([[channel_matrix(taps_of(pair), m, n) for pair in row] for row in h])


def least_leakage(h, support, m, n, no):
    """Each user's filters ``[antenna][user]``: a ∝ (Σᵥ HᵥᴴHᵥ + no·I)⁻¹ h₀, with Hᵥ = [H₁ … H_T]."""
    parts = [[precoder_matrix(taps_of(pair), support, m, n) for pair in row] for row in h]
    _, rows, columns = parts[0][0]
    users = [np.hstack([part[0] for part in row]) for row in parts]
    system = sum(user.conj().T @ user for user in users) + no * np.eye(users[0].shape[1])
    filters = [np.linalg.solve(system, user[rows.index((0, 0))].conj()) for user in users]
    filters = [np.split(a / np.linalg.norm(a), len(h[0])) for a in filters]
    return [[dict(zip(columns, a, strict=True)) for a in row] for row in zip(*filters, strict=True)]


def tomlinson_harashima(matrix, x, no, period):
    """The frame sent, and the pivots. Carriers take turns row by row, from the middle one on."""
    m, n = x.shape
    order = np.roll(np.arange(m * n).reshape(m, n), (-(m // 2), -(n // 2)), (0, 1)).ravel()
    matrix, s = matrix[order], x.ravel()[order]
    gram = matrix @ matrix.conj().T + no * np.eye(m * n)
    root = np.linalg.cholesky(gram)
    lower, v = root / np.diag(root), s.astype(complex)
    for i in range(1, m * n):
        wanted = s[i] - lower[i, :i] @ v[:i]
        v[i] = wanted - period * np.round(wanted / period)
    sent = matrix.conj().T @ np.linalg.solve(gram, lower @ v)
    return sent * np.linalg.norm(x) / np.linalg.norm(sent), np.abs(np.diag(root)) ** 2


def lattice_llrs(x_hat, no, points, period, reach=12):
    steps = np.arange(-reach, reach + 1) * period
    images = points[:, None] + (steps[:, None] + 1j * steps).ravel()
    logits = np.logaddexp.reduce(-(np.abs(x_hat - images) ** 2) / no, 1)
    num_bits = len(points).bit_length() - 1
    ones = (np.arange(len(points)) >> np.arange(num_bits)[::-1, None] & 1).astype(bool)
    return [np.logaddexp.reduce(logits[bit]) - np.logaddexp.reduce(logits[~bit]) for bit in ones]
