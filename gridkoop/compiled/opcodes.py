"""The instruction set. Stored models hold operations by name, never by these numbers."""

# Two operands.
ADD, SUB, MUL, DIV, POW, ATAN2, MIN, MAX, LESS, MASK = range(10)
# One operand.
COPY, SIN, COS, TAN, EXP, LOG, SQRT, SINH, COSH, TANH = range(10, 20)
ASIN, ACOS, ATAN, ASINH, ACOSH, ATANH, ERF, ABS, SIGN, FLOOR = range(20, 30)
# Whole-program operations: a call into Python, an indexed copy, two matrix products, a sparse
# complex solve, and the start and the end of a loop that seeks a fixed point.
CALL, GATHER, DENSE, SPARSE, SOLVE, PREDICT, LOOP = range(30, 37)
#: How many earlier iterates a LOOP combines, and how many earlier solutions a PREDICT does.
LOOP_DEPTH, HISTORY = 10, 8
#: The numbers in a vector. An elementary operation on two or more works in whole vectors, and so
#: may write past its count.
WIDTH = 4


def loop_room(count: int, keys: int) -> int:
    """Return the memory of a loop with `count` unknowns and `keys`, as `predict` lays it out."""
    scalars = WIDTH * HISTORY * (2 * HISTORY + 2)
    return count * (4 + 2 * LOOP_DEPTH + HISTORY) + keys * (1 + HISTORY) + scalars


def padded(count: int) -> int:
    """Return how many numbers an elementary operation on `count` of them may write."""
    return count if count == 1 else -(-count // WIDTH) * WIDTH


BINARY = {
    "add": ADD,
    "sub": SUB,
    "mul": MUL,
    "div": DIV,
    "pow": POW,
    "atan2": ATAN2,
    "min": MIN,
    "max": MAX,
    "less": LESS,
    "mask": MASK,
}
UNARY = {
    "sin": SIN,
    "cos": COS,
    "tan": TAN,
    "exp": EXP,
    "log": LOG,
    "sqrt": SQRT,
    "sinh": SINH,
    "cosh": COSH,
    "tanh": TANH,
    "asin": ASIN,
    "acos": ACOS,
    "atan": ATAN,
    "asinh": ASINH,
    "acosh": ACOSH,
    "atanh": ATANH,
    "erf": ERF,
    "abs": ABS,
    "sign": SIGN,
    "floor": FLOOR,
}
CALL_PREFIX = "call:"
