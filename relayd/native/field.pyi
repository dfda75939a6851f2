"""GF(256) kernels, chosen at run time. RELAYD_KERNEL forces one; a bad name is a ValueError on import."""

from _typeshed import ReadableBuffer, WriteableBuffer

def kernel() -> str:
    """Name the kernel in use."""

def kernels() -> list[str]:
    """Name the kernels that this CPU can run, fastest first."""

def use(name: str, /) -> None:
    """Switch every extension to the named kernel."""

def combine(
    outputs: list[WriteableBuffer],
    inputs: list[ReadableBuffer],
    coefficients: ReadableBuffer,
    accumulate: bool = False,
    /,
) -> None:
    """Set (or add to) `outputs[i]` the sum over j of `coefficients[i * len(inputs) + j] * inputs[j]`."""
