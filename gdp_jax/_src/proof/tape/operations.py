"""The operations of a tape. Each node has one, and at most two operands, a and b, which are earlier nodes."""

SMOOTH, ROUGH, PARTIAL, VOID = range(4)
"""What is known of a node in a box: it is continuous; it is defined; it may be NaN or infinite in places; it is NaN throughout.

Its bounds are on exact arithmetic, and hold wherever it is not NaN. At a pole they hold its limits.
"""

CONSTANT, VARIABLE = 0, 1
# These are gone once the tape has been simplified. RAISE needs a constant b, and REMOVABLE is a
# TABLE whose second entry is the function wherever it is finite.
COPY, DIVIDE, RAISE, IS_CONSTANT, REMOVABLE = range(2, 7)
# These are gone once it has been flattened. SCALE has a constant b. PAIR is the entry a before the list b.
ADD, SCALE, PAIR = range(7, 10)
# SUM has any number of terms. TABLE is entry number a of the list b, and SEAM is one whose entries join.
SUM, PRODUCT, SQUARE, TABLE, SEAM = range(10, 15)

# Decisions. Those up to SHIFT have no derivative.
LESS, AT_MOST, EQUAL, DEFINED, FINITE = range(15, 20)
FLOOR, TRUNCATE, NEAREST, SIGN = range(20, 24)
# WHOLE is a as an integer of at most |b| (and with no sign if b < 0), or any such if a does not fit.
WHOLE, BITS_AND, BITS_OR, BITS_XOR = range(24, 28)
# RANK is how many entries of the list b are below a, if they ascend. The list's last entry only marks its end.
RANK = 28
# HELD is a, hidden from differentiation. SHIFT is a number near a that is the same throughout a box.
HELD, SHIFT = range(29, 31)
# LIMITED is a, which is known to lie within the bounds on b. UNKNOWN is some function of a and b.
MAXIMUM, ABSOLUTE, LIMITED, UNKNOWN = range(31, 35)

# Curves. The exponent or the order is the constant b. LOG_SUM is ln(eᵃ + eᵇ).
POWER, REAL_POWER, RECIPROCAL, SQRT, CBRT, EXP, EXPM1, LOG, LOG1P, X_LOG_X = range(35, 45)
SIN, COS, ASIN, ATAN, SINH, COSH, TANH, ASINH, ACOSH, ATANH = range(45, 55)
LOGISTIC, SOFTPLUS, ERF, ERFC, LGAMMA, POLYGAMMA, LOG_SUM = range(55, 62)

FIRST_DECISION, FIRST_CURVE = LESS, POWER
HIGHEST_POLYGAMMA = 8
TINY = 1e-300
"""Bounds are padded by this, which is enough for 1e7 results that underflow."""

_PLAIN_NAMES = dict.fromkeys(("eig", "eigh"), "eigenvalues") | {"svd": "singular values"}


class NoRule(Exception):
    """An operation for which no bound is known. The message names it."""


class TooLarge(NoRule):
    """A program whose tape would not fit in memory."""

    def __str__(self) -> str:
        return "f is too large to bound: it has many millions of scalar operations"


def no_bound_for(operation: str) -> str:
    """A clause for a message."""
    quoted = f"`{operation}`"
    plain = f"{_PLAIN_NAMES[operation]} ({quoted})" if operation in _PLAIN_NAMES else quoted
    return f"there is no bound for {plain}"
