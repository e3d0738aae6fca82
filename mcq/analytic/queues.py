"""Exact results for one station. See Kleinrock, "Queueing Systems, Volume 1: Theory"."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mcq.analytic.far_tails import left_behind
from mcq.analytic.inversion import invert_generating_function, invert_laplace
from mcq.errors import InputError

if TYPE_CHECKING:
    from mcq.distributions import Distribution

__all__ = [
    "Solution",
    "batch_mg1",
    "erlang_b",
    "erlang_c",
    "erlang_loss",
    "gm1",
    "md1_wait_tail",
    "mg1",
    "mg_inf",
    "mm1",
    "mm1_transient",
    "mmc",
    "mmck",
]

Tail = Callable[[float], float]


@dataclass(frozen=True)
class Solution:
    """A station's steady state. The functions are None where no exact form is known."""

    throughput: float
    wait: float
    service: float
    servers: float
    loss: float = 0.0
    departure_scv: float | None = None
    number_pmf: Callable[[int], np.ndarray] | None = None  # of so many levels, from 0
    wait_tail: Tail | None = None  # P(wait > t)
    response_tail: Tail | None = None

    @property
    def response(self) -> float:
        return self.wait + self.service

    @property
    def number(self) -> float:
        return self.throughput * self.response

    @property
    def utilization(self) -> float:
        return self.throughput * self.service / self.servers


def require_stable(load: float) -> None:
    if not 0 < load < 1:
        raise InputError(f"{load:g} has no steady state; it must lie between 0 and 1.", "load")


def erlang_b(servers: int, offered: float) -> float:
    """Erlang's loss probability, by the recursion that neither overflows nor cancels."""
    loss = 1.0
    for n in range(1, servers + 1):
        loss = offered * loss / (n + offered * loss)
    return loss


def erlang_c(servers: int, offered: float) -> float:
    """The probability of waiting in M/M/c."""
    require_stable(offered / servers)
    loss = erlang_b(servers, offered)
    return loss / (1 - offered / servers * (1 - loss))


def _log_weights(offered: float, servers: int, count: int) -> np.ndarray:
    n = np.arange(count)
    busy = np.minimum(n, servers)
    return n * math.log(offered) - special.gammaln(busy + 1) - (n - busy) * math.log(servers)


def _padded(pmf: np.ndarray) -> Callable[[int], np.ndarray]:
    return lambda count: np.pad(pmf, (0, max(count - len(pmf), 0)))[:count]


def mm1(arrival_rate: float, service_rate: float) -> Solution:
    return mmc(arrival_rate, service_rate, 1)


def mmc(arrival_rate: float, service_rate: float, servers: int) -> Solution:
    offered = arrival_rate / service_rate
    delayed = erlang_c(servers, offered)
    decay = servers * service_rate - arrival_rate

    def pmf(count: int) -> np.ndarray:
        weights = _log_weights(offered, servers, max(count, servers + 1))
        busy = special.softmax(
            np.append(weights[:servers], weights[servers] - math.log1p(-offered / servers))
        )
        mode = int(np.argmax(busy[:servers]))
        return busy[mode] * np.exp(weights[:count] - weights[mode])

    def response_tail(t: float) -> float:
        slower, gap = min(decay, service_rate), abs(decay - service_rate)
        waited = service_rate * t * math.exp(-slower * t) * special.exprel(-gap * t)
        return math.exp(-service_rate * t) + delayed * waited

    return Solution(
        arrival_rate,
        delayed / decay,
        1 / service_rate,
        servers,
        departure_scv=1.0,
        number_pmf=pmf,
        wait_tail=lambda t: delayed * math.exp(-decay * t),
        response_tail=response_tail,
    )


def mmck(arrival_rate: float, service_rate: float, servers: int, capacity: int) -> Solution:
    """M/M/c/K at any load. `capacity` counts those in service."""
    pmf = special.softmax(_log_weights(arrival_rate / service_rate, servers, capacity + 1))
    admitted = pmf[:-1].sum()
    found, ahead = pmf[servers:-1] / admitted, np.arange(1, capacity - servers + 1)
    full_rate = servers * service_rate

    def response_tail(t: float) -> float:
        return pmf[:-1] @ special.gammaincc(np.arange(1, capacity + 1), service_rate * t) / admitted

    return Solution(
        arrival_rate * admitted,
        found @ ahead / full_rate,
        1 / service_rate,
        servers,
        pmf[-1],
        number_pmf=_padded(pmf),
        wait_tail=lambda t: found @ special.gammaincc(ahead, full_rate * t),
        response_tail=response_tail if servers == 1 else None,
    )


def erlang_loss(arrival_rate: float, mean_service: float, servers: int) -> Solution:
    """M/G/c/c, which depends on the service law through its mean alone."""
    pmf = special.softmax(_log_weights(arrival_rate * mean_service, servers, servers + 1))
    return Solution(
        arrival_rate * pmf[:-1].sum(),
        0.0,
        mean_service,
        servers,
        pmf[-1],
        number_pmf=_padded(pmf),
        wait_tail=lambda t: 0.0,
    )


def mg_inf(arrival_rate: float, mean_service: float) -> Solution:
    """M/G/∞: the number present is Poisson, and so are the departures."""
    offered = arrival_rate * mean_service
    return Solution(
        arrival_rate,
        0.0,
        mean_service,
        math.inf,
        departure_scv=1.0,
        number_pmf=lambda count: np.exp(_log_weights(offered, count, count) - offered),
        wait_tail=lambda t: 0.0,
    )


def mg1(arrival_rate: float, service: "Distribution") -> Solution:
    """Pollaczek and Khinchine's formulas. Tails are known for smooth and for constant services."""
    load = arrival_rate * service.mean
    require_stable(load)

    def pmf(count: int) -> np.ndarray:
        def generating(z: np.ndarray) -> np.ndarray:
            arrivals = service.laplace(arrival_rate * (1 - z))
            return (1 - load) * (1 - z) * arrivals / (arrivals - z)

        return invert_generating_function(generating, count)

    def tail(t: float, served: bool) -> float:
        def transform(s: np.ndarray) -> np.ndarray:
            own = service.laplace(s)
            wait = (1 - load) * s / (s - arrival_rate * (1 - own))
            return (1 - wait * (own if served else 1)) / s

        return max(float(invert_laplace(transform, t)), 0.0) if t > 0 else (1.0 if served else load)

    wait_tail = response_tail = None
    if service.smooth:
        wait_tail, response_tail = (lambda t: tail(t, False)), (lambda t: tail(t, True))
    elif service.squared_cv < 1e-14:
        wait_tail, response_tail = (
            lambda t: md1_wait_tail(arrival_rate, service.mean, t),
            lambda t: md1_wait_tail(arrival_rate, service.mean, t - service.mean),
        )
    return Solution(
        arrival_rate,
        arrival_rate * service.moment(2) / (2 * (1 - load)),
        service.mean,
        1,
        departure_scv=1 + load**2 * (service.squared_cv - 1),
        number_pmf=pmf,
        wait_tail=wait_tail,
        response_tail=response_tail,
    )


def batch_mg1(batch_rate: float, size: "Distribution", service: "Distribution") -> Solution:
    """M/G/1 with Poisson batches: a wait for the earlier batches, and one for those ahead in one's own."""
    rate = batch_rate * size.mean
    require_stable(load := rate * service.mean)
    ahead = (size.moment(2) / size.mean - 1) / 2
    wait = (rate * service.moment(2) / 2 + ahead * service.mean) / (1 - load)
    return Solution(rate, wait, service.mean, 1)


def md1_wait_tail(arrival_rate: float, service: float, t: float) -> float:
    """P(wait > t) in M/D/1.

    Franx, "A simple solution for the M/D/c waiting time distribution", whose terms are all
    positive. Beyond a hundred services the tail is exponential to rounding, and is continued so.
    """
    require_stable(load := arrival_rate * service)
    if t < 0:
        return 1.0
    if t > 100 * service:
        decay = -special.lambertw(-load * math.exp(-load), -1).real - load
        return md1_wait_tail(arrival_rate, service, 100 * service) * math.exp(
            -decay * (t / service - 100)
        )
    whole = math.floor(t / service)
    beyond = invert_generating_function(  # P(number > n)
        lambda z: 1 / (1 - z) - (1 - load) / (1 - z * np.exp(load * (1 - z))), whole + 2
    )
    if beyond[-1] < 1e-4:  # the inversion's absolute error would show, and the law falls quickly
        count = whole + 2 + math.ceil(40 * (whole + 2) / -math.log(max(beyond[-1], 1e-10)))
        law = left_behind(special.pdtrc(np.arange(count), load), count)
        beyond = law[::-1].cumsum()[::-1][1 : whole + 3]
    mean, n = load * max(whole + 1 - t / service, 0), np.arange(whole + 1)
    arrivals = np.exp(special.xlogy(n, mean) - mean - special.gammaln(n + 1))
    return float(arrivals @ beyond[:0:-1] + special.pdtrc(whole, mean))


def gm1(arrival: "Distribution", service_rate: float) -> Solution:
    """G/M/1, from the root in (0, 1) of σ = A(μ(1 − σ)), A being the arrivals' transform."""
    from scipy.optimize import brentq  # slow to import, and rarely needed

    load = 1 / (arrival.mean * service_rate)
    require_stable(load)

    def excess(free: float) -> float:  # divided by `free`, which removes the root at σ = 1
        return (1 - float(arrival.laplace(service_rate * free))) / free - 1

    low = (1 - load) / 2
    while excess(low) <= 0 and low > 1e-14:
        low /= 2
    if excess(low) <= 0:
        raise ArithmeticError("the root of G/M/1 is too close to 1 to be found")
    free = brentq(excess, low, 1, xtol=1e-300, rtol=1e-14)
    delayed, decay = float(arrival.laplace(service_rate * free)), service_rate * free
    # Marshall, "Some inequalities in queuing", gives the variability of departures.
    scv = arrival.squared_cv + 2 * load**2 - 2 * load * (1 - load) * delayed / free
    return Solution(
        1 / arrival.mean,
        delayed / decay,
        1 / service_rate,
        1,
        departure_scv=scv,
        number_pmf=lambda count: np.append(1 - load, load * free * delayed ** np.arange(count - 1)),
        wait_tail=lambda t: delayed * math.exp(-decay * t),
        response_tail=lambda t: math.exp(-decay * t),
    )


def mm1_transient(
    arrival_rate: float, service_rate: float, time: float, initial: int = 0
) -> np.ndarray:
    """The law of the number in M/M/1 at `time`, at any load, out to where it is negligible.

    By reflection: the free walk, a difference of two Poisson counts, is pushed up at zero, so
    P(N >= n) = P(D >= n - initial) + ρ**n P(D <= -n - initial - 1).
    """
    up, down = arrival_rate * time, service_rate * time
    reach = 12 * math.sqrt(up + down) + 40
    n = np.arange(int(initial + max(up - down, 0) + reach) + 2)
    if time == 0:
        return (n == initial).astype(float)

    def at_least(k: ArrayLike, rise: float, fall: float) -> np.ndarray:
        """P(Poisson(rise) - Poisson(fall) >= k), through the non-central chi-square law."""
        k = np.asarray(k)
        above = special.chndtr(2 * rise, 2 * np.maximum(k, 1), 2 * fall)
        return np.where(
            k > 0, above, 1 - special.chndtr(2 * fall, 2 * np.maximum(1 - k, 1), 2 * rise)
        )

    ratio = math.log(arrival_rate / service_rate)
    if ratio <= 0:
        mirrored = np.exp(n * ratio) * at_least(n + initial + 1, down, up)
    else:  # the same sum, reordered so that ρ**n cannot overflow
        k = np.arange(n[-1] + initial + 2)
        terms = -np.diff(at_least(np.append(k, k[-1] + 1), up, down))
        with np.errstate(divide="ignore"):
            logs = np.logaddexp.accumulate((np.log(terms.clip(0)) - k * ratio)[::-1])[::-1]
        mirrored = np.exp(logs[n + initial + 1] + n * ratio)
    return np.maximum(-np.diff(at_least(n - initial, up, down) + mirrored), 0)
