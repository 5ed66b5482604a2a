"""The cyclic redundancy check (CRC) of a transport block (TS 38.212, 5.1 and 7.2.1)."""

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled_in_place

_CRC16, _CRC24A = 0x1021, 0x864CFB  # the generators, without their highest power


@compiled_in_place
def attach_crc(bits: Array, length: int) -> None:
    """Make the last `length` of `bits`, 16 or 24, the CRC of those before."""
    generator, payload, remainder = _CRC16 if length == 16 else _CRC24A, len(bits) - length, 0
    for index in range(payload):
        overflows = (remainder >> (length - 1) ^ bits[index]) & 1
        remainder = remainder << 1 ^ generator * overflows
    for index in range(length):
        bits[payload + index] = remainder >> (length - 1 - index) & 1
