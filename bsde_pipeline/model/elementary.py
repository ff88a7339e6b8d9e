"""exp, log and normal draws as loops that compile to vector instructions.

A path in a hundred dimensions is little else, and NumPy's own take three to five times as long without AVX-512.
"""

import math

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.jit import kernel
from bsde_pipeline.problem.formulas.operations import OPERATIONS

TINY = 1e-150


_FEW = 512
"""Below this many entries NumPy's functions are used, since they cost less per call."""
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52
"""Adding this rounds to a whole number, which is left in the low bits."""
_EXP = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ATANH = tuple(2 / power for power in range(19, 0, -2))
_SINE = tuple((-1) ** (power // 2) / math.factorial(power) for power in range(17, 0, -2))
_COSINE = tuple((-1) ** (power // 2) / math.factorial(power) for power in range(18, -1, -2))
_ONE, _ROOT_HALF = 0x3FF0000000000000, 0x3FE6A09E667F3BCD  # as bits


@kernel
def _exp(values: Array, out: Array) -> int:
    unusual = 0
    for i in range(len(values)):
        x = values[i]
        unusual += not abs(x) < 700
        shifted = x * (1 / math.log(2)) + _ROUNDER
        whole = shifted - _ROUNDER
        r, c = x - whole * _LN2_HIGH - whole * _LN2_LOW, _EXP
        high = (((((c[0] * r + c[1]) * r + c[2]) * r + c[3]) * r + c[4]) * r + c[5]) * r + c[6]
        series = (((((high * r + c[7]) * r + c[8]) * r + c[9]) * r + c[10]) * r + c[11]) * r + c[12]
        out[i] = series * np.int64((np.float64(shifted).view(np.int64) << 52) + _ONE).view(np.float64)
    return unusual


@kernel
def _log(values: Array, out: Array) -> int:
    unusual = 0
    for i in range(len(values)):
        x = values[i]
        unusual += not ((x > 1e-300) & (x < 1e300))
        bits = np.float64(x).view(np.int64) + (_ONE - _ROOT_HALF)
        exponent = np.int64((bits >> 52) | 0x4330000000000000).view(np.float64) - (2.0**52 + 1023)
        mantissa = np.int64((bits & (2**52 - 1)) + _ROOT_HALF).view(np.float64)
        s, c = (mantissa - 1) / (mantissa + 1), _ATANH
        q = s * s
        high = (((c[0] * q + c[1]) * q + c[2]) * q + c[3]) * q + c[4]
        out[i] = exponent * math.log(2) + s * (((((high * q + c[5]) * q + c[6]) * q + c[7]) * q + c[8]) * q + c[9])
    return unusual


@kernel
def _uniforms(bits: Array, out: Array) -> None:
    for i in range(len(bits)):
        out[i] = np.int64(((bits[i] >> 24) & (2**40 - 1)) << 12 | _ONE).view(np.float64) - (1 - 2.0**-41)


@kernel
def _box_muller(bits: Array, logarithms: Array, first: Array, second: Array) -> None:
    for i in range(len(bits)):
        half = (np.int64((bits[i] & (2**24 - 1)) << 28 | _ONE).view(np.float64) - (1.5 - 2.0**-25)) * math.pi
        q, s, c = half * half, _SINE, _COSINE
        sine = (((s[0] * q + s[1]) * q + s[2]) * q + s[3]) * q + s[4]
        sine = half * ((((sine * q + s[5]) * q + s[6]) * q + s[7]) * q + s[8])
        cosine = (((c[0] * q + c[1]) * q + c[2]) * q + c[3]) * q + c[4]
        cosine = ((((cosine * q + c[5]) * q + c[6]) * q + c[7]) * q + c[8]) * q + c[9]
        radius = math.sqrt(-2 * logarithms[i])
        first[i], second[i] = radius * 2 * sine * cosine, radius * (cosine - sine) * (cosine + sine)


def exp(values: Array) -> Array:
    if np.size(values) < _FEW:
        return np.exp(values)
    out = np.empty(values.shape)
    return np.exp(values) if _exp(_flat(values), out.reshape(-1)) else out


def log(values: Array) -> Array:
    if np.size(values) < _FEW:
        return np.log(values)
    out = np.empty(values.shape)
    return np.log(values) if _log(_flat(values), out.reshape(-1)) else out


def _flat(values: Array) -> Array:
    return np.require(values, float, ["C", "W"]).reshape(-1)


def normals(rng: np.random.Generator, rows: int, count: int) -> Array:
    """Standard normals by Box and Muller, from 40 bits for the radius and 24 for the angle. They reach to 7.5."""
    pairs = (rows * count + 1) // 2
    return _pairs(rng.bit_generator.random_raw(pairs)).reshape(-1)[: rows * count].reshape(rows, count)


def keyed_normals(keys: Array, rows: int) -> Array:
    """Standard normals of shape (2, rows, n), whose columns each follow from the bits of one random float."""
    bits = _split_mix(np.array(keys, float).view(np.uint64), rows)
    return _pairs(bits.reshape(-1)).reshape(2, *bits.shape)


@kernel
def _split_mix(seeds: Array, rows: int) -> Array:
    """The first outputs of SplitMix64 from each seed."""
    out = np.empty((rows, len(seeds)), np.uint64)
    for row in range(rows):
        for n in range(len(seeds)):
            bits = seeds[n] + np.uint64(row + 1) * np.uint64(0x9E3779B97F4A7C15)
            bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            out[row, n] = bits ^ (bits >> np.uint64(31))
    return out


def _pairs(bits: Array) -> Array:
    bits, uniforms, out = bits.view(np.int64), np.empty(len(bits)), np.empty((2, len(bits)))
    _uniforms(bits, uniforms)
    _box_muller(bits, log(uniforms), out[0], out[1])
    return out


def dot(one: Array, other: Array) -> Array:
    """The inner products of vectors of shape (d, n), without BLAS."""
    return np.einsum("in,in->n", one, other)


FAST_OPERATIONS = {**OPERATIONS, "exp": exp, "log": log}
