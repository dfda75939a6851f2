"""Values and changes that tend to find faults: the ends of ranges, and near misses of valid input."""

from random import Random


def number(rng: Random, bits: int) -> int:
    """An unsigned field's value: small, at a power of two, at the top, or anything."""
    near = rng.choice((0, 1, 1 << rng.randrange(bits), 1 << bits - 1, -1, rng.getrandbits(bits)))
    return (near + rng.choice((0, 0, 0, -1, 1, rng.randrange(20)))) % (1 << bits)


def length(rng: Random, most: int) -> int:
    """From 0 to `most`, and usually short."""
    if rng.random() < 0.05:
        return max(most - rng.randrange(3), 0)
    return min(rng.randrange(1 << rng.randint(0, most.bit_length())), most)


def blob(rng: Random, most: int) -> bytes:
    size = length(rng, most)
    return rng.randbytes(size) if rng.random() < 0.8 else bytes([number(rng, 8)]) * size


def mutate(rng: Random, data: bytes, within: int = 1 << 20) -> bytes:
    """Make a few changes, each starting in the first `within` bytes."""
    changed = bytearray(data)
    for _ in range(rng.choice((1, 1, 1, 2, 4))):
        at, width = rng.randint(0, min(len(changed), within)), rng.choice((1, 1, 2, 3, 4, 8))
        field = slice(at, at + width)
        match rng.randrange(9):
            case 0 | 1 if at < len(changed):
                changed[at] ^= 1 << rng.randrange(8)
            case 2 | 3:
                nearby = int.from_bytes(changed[field]) + rng.randint(-70, 70)
                changed[field] = (nearby % 256**width).to_bytes(width)
            case 4:
                del changed[rng.choice((field, slice(at, None)))]
            case 5:
                at = rng.choice((at, len(changed)))
                changed[at:at] = blob(rng, 300)
            case _:
                changed[field] = number(rng, 8 * width).to_bytes(width)
    return bytes(changed)
