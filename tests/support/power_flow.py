"""A power flow that shares nothing with the simulator's: a fixed point on the bus impedance matrix."""

import numpy as np


def admittances(feeder):
    at = {bus.number: index for index, bus in enumerate(feeder.buses)}
    y = np.diag([(bus.shunt_kw + 1j * bus.shunt_kvar) / 1e3 for bus in feeder.buses])
    for branch in feeder.branches:
        if branch.closed:
            f, t = at[branch.from_bus], at[branch.to_bus]
            series = 1 / (branch.r_pu + 1j * branch.x_pu)
            own = series + (branch.g_pu + 1j * branch.b_pu) / 2
            ratio = branch.tap * np.exp(1j * np.radians(branch.shift_deg))
            y[f, f] += own / abs(ratio) ** 2
            y[f, t] -= series / ratio.conjugate()
            y[t, f] -= series / ratio
            y[t, t] += own
    return y


def voltages(feeder, injected_kva=()):
    """By bus number, with the feeder's loads and the (bus, kW + j kvar) pairs. Every bus must be fed."""
    numbers = [bus.number for bus in feeder.buses]
    power = np.array([-(bus.load_kw + 1j * bus.load_kvar) for bus in feeder.buses]) / 1e3
    for bus, kva in injected_kva:
        power[numbers.index(bus)] += kva / 1e3
    y, rest = admittances(feeder), np.array(numbers) != feeder.source_bus
    impedances = np.linalg.inv(y[np.ix_(rest, rest)])
    idle = -impedances @ y[rest][:, ~rest].ravel() * feeder.source_v_pu

    v = idle
    for _ in range(500):
        v, before = idle + impedances @ np.conj(power[rest] / v), v
        if np.abs(v - before).max() < 1e-14:
            break
    else:
        raise AssertionError("the tests' power flow did not converge")
    magnitudes = np.full(len(numbers), feeder.source_v_pu)
    magnitudes[rest] = np.abs(v)
    return dict(zip(numbers, magnitudes, strict=True))
