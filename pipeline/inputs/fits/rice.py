"""Rice decoding of a tile-compressed image, straight into its pixels (Pence, White & Seaman 2010).

Decoding is most of the time spent on a compressed CCD, and this is several times as fast as cfitsio. It reads
nothing outside its buffer, whatever the bytes are. astropy's decoder is its slow twin in the tests.
"""

import functools
from typing import Any

import numpy as np
from numba.cpython.unsafe import numbers
from numpy.typing import NDArray

from fpfpipe.stages.jit import inner, kernel

PADDING = 8  # bytes that the buffer must have beyond its last tile, since it is read a word at a time
NO_BLANK = 1 << 40  # equals no stored value
_N_DITHERS = 10_000
_EXACT_ZERO = -2147483646  # what SUBTRACTIVE_DITHER_2 stores for 0.0
_FULL = 56  # bits that a 64-bit word holds at least, once it is filled up with whole bytes
_leading_zeros: Any = numbers.leading_zeros  # one instruction, for which numpy has no name
_i: Any = np.int64  # in numba, signed and unsigned integers add up to a float
_u = np.uint64  # unsigned indices spare numba its check for negative ones


@functools.cache
def dither_table() -> NDArray[np.float32]:
    """The random numbers of the FITS standard, appendix I."""
    seed, values = 1, []
    for _ in range(_N_DITHERS):
        seed = 16807 * seed % 2147483647
        values.append(seed / 2147483647)
    return np.array(values, np.float32)


@inner
def _load(data: NDArray[np.uint8], byte: np.uint64) -> np.uint64:
    """Compiles to one load and a byte swap."""
    word = _u(0)
    for k in range(8):
        word = word << _u(8) | _u(data[byte + _u(k)])
    return word


@inner
def _peek(data: NDArray[np.uint8], bit: int) -> np.uint64:
    """The bits from `bit` on, at the top of a word."""
    return _load(data, min(_u(bit >> 3), _u(data.size - PADDING))) << _u(bit & 7)


@inner
def _read_fours(
    data: NDArray[np.uint8], bit: int, split: int, out: NDArray[np.int32], i: int, stop: int
) -> tuple[int, int]:
    """Read codes into out[i:stop] for as long as each four fit in a word. Return the next `bit` and `i`."""
    # The word is filled up from `byte`, which does not depend on the codes in it: no load waits for them.
    word, byte, held = _peek(data, bit), (bit >> 3) + 7, _FULL - (bit & 7)
    while i + 4 <= stop and byte <= data.size - PADDING:
        word |= _load(data, _u(byte)) >> _u(held & 63)
        byte, held = byte + ((63 - held) >> 3), held | _FULL
        left = held - 4 * (split + 1)
        for k in range(4):  # they nearly always fit, so decode them first and ask afterwards
            zeros = _i(_leading_zeros(word))
            word <<= _u(zeros & 63)
            out[_u(i + k)] = ((zeros - 1) << (split & 63)) + _i(word >> _u((63 - split) & 63))
            word <<= _u((split + 1) & 63)
            left -= zeros
        if left < 0:
            break
        held, i = left, i + 4
    return 8 * byte - held, i


@inner
def _read_codes(
    data: NDArray[np.uint8], bit: int, end: int, width: int, block: int, out: NDArray[np.int32]
) -> bool:
    """Read a code for each pixel of a tile. False if the codes do not end where its bits do."""
    split_bits, raw_split = (3, 6) if width == 8 else (4, 14) if width == 16 else (5, 25)
    i = 0
    while i < out.size and bit < end:
        block_end = min(i + block, out.size)
        # A code is its high part in unary (zeros, then a one) followed by its `split` low bits.
        split = _i(_peek(data, bit) >> _u(64 - split_bits)) - 1
        bit += split_bits
        while split < 0 and i < block_end:  # a block of equal pixels
            out[_u(i)] = 0
            i += 1
        while split >= raw_split and i < block_end:  # a block too noisy to compress
            out[_u(i)] = _peek(data, bit) >> _u(64 - width)
            bit, i = bit + width, i + 1
        while i < block_end:
            if 4 * (split + 2) <= _FULL:
                bit, i = _read_fours(data, bit, split, out, i, block_end)
            if i < block_end:
                first = bit
                while _peek(data, bit) >> _u(32) == 0 and bit < end:
                    bit += 32
                bit += _i(_leading_zeros(_peek(data, bit)))
                low = _i(_peek(data, bit) >> _u(63 - split))  # with the one that ends the zeros
                out[_u(i)] = ((bit - first - 1) << split) + low
                bit, i = bit + 1 + split, i + 1
    return i == out.size and end - 32 < bit <= end


@inner
def _sum_codes(first: int, width: int, out: NDArray[np.int32]) -> None:
    """Codes 0, 1, 2, 3, ... stand for the differences 0, -1, 1, -2, ... from the pixel before."""
    for k in range(out.size):  # on its own this loop vectorises
        out[k] = np.int32(np.uint32(out[k]) >> 1) ^ -(out[k] & 1)
    for k in range(out.size):
        first += out[k]
        out[k] = first
    if width < 32:  # the sum wraps around; bytes are unsigned and the other types signed
        for k in range(out.size):
            out[k] = out[k] & 255 if width == 8 else np.int16(out[k])


@kernel(no_cpython_wrapper=True, _nrt=False, fastmath=False)  # the same bits as cfitsio
def _restore(
    stored: NDArray[np.int32],
    dither: NDArray[np.float32],
    scaling: NDArray[np.float64],
    keeps_zero: bool,
    out: NDArray[np.float32],
) -> None:
    scale, zero, blank, noise_floor = scaling[0], scaling[1], scaling[2], scaling[3]
    for k in range(out.size):
        value = (np.float64(stored[k]) - dither[k] + 0.5) * scale + zero
        if abs(value) < noise_floor or (keeps_zero and stored[k] == _EXACT_ZERO):
            value = 0.0
        out[k] = np.nan if stored[k] == blank else value


@inner
def _add(stored: NDArray[np.int32], zero: np.int32, out: NDArray[Any]) -> None:
    for k in range(stored.size):
        out[k] = stored[k] + zero


@kernel()
def decode_tiles(
    data: NDArray[np.uint8],
    spans: NDArray[np.int64],  # (tiles, 2): first byte and number of bytes; a tile with none is skipped
    boxes: NDArray[np.int64],  # (tiles, 4): x0, x1, y0, y1
    scalings: NDArray[np.float64],  # (tiles, 4): scale, zero, blank, and the size below which a value is 0
    width: int,
    block: int,
    dithers: NDArray[np.float32],
    dithering: int,  # 0 for none, or the n of SUBTRACTIVE_DITHER_n
    first_seed: int,
    image: NDArray[np.float32],  # of these three, the one that is not empty gets the pixels
    stored_image: NDArray[np.int32],
    short_image: NDArray[np.uint16],  # the integers plus their zero, wrapping round
) -> int:
    """Fill the image. Returns the first tile that is damaged, or -1."""
    buffer = np.empty((boxes[0, 1] - boxes[0, 0]) * (boxes[0, 3] - boxes[0, 2]), np.int32)
    no_dither = np.full(_N_DITHERS, 0.5, np.float32)
    for tile in range(len(spans)):
        x0, x1, y0, y1 = boxes[tile, 0], boxes[tile, 1], boxes[tile, 2], boxes[tile, 3]
        stored = buffer[: (x1 - x0) * (y1 - y0)]
        if spans[tile, 1] == 0:
            continue
        start, end = 8 * spans[tile, 0], 8 * (spans[tile, 0] + spans[tile, 1])
        if not _read_codes(data, start + width, end, width, block, stored):
            return tile
        _sum_codes(_i(_peek(data, start) >> _u(64 - width)), width, stored)
        seed = (first_seed + tile) % _N_DITHERS
        draw, done = int(dithers[seed] * 500), 0
        for y in range(y0, y1):
            x = x0
            while x < x1:  # in runs that end with the row or with the table of dithers
                n = min(x1 - x, _N_DITHERS - draw)
                run = stored[done : done + n]
                if image.size:
                    dither = dithers[draw:] if dithering else no_dither
                    _restore(run, dither, scalings[tile], dithering == 2, image[y, x : x + n])
                elif stored_image.size:
                    _add(run, np.int32(0), stored_image[y, x:])
                else:
                    _add(run, np.int32(scalings[tile, 1]), short_image[y, x:])
                x, done, draw = x + n, done + n, draw + n
                if draw == _N_DITHERS:
                    seed = (seed + 1) % _N_DITHERS
                    draw = int(dithers[seed] * 500)
    return -1
