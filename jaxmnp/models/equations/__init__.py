"""Models of one outcome with ordered levels: y* = x'β + random terms + e."""
