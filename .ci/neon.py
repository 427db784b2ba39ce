"""Read an Arm disassembly, and fail unless each kernel does its arithmetic with NEON."""

import re
import sys

# Parts of functions' names.
KERNELS = [
    "StreamWorker",
    "FilterWorker",
    "BundledWorker",
    "TapePlayer",
    "Columns::convert",
    "gebp_kernel",
]
ARITHMETIC = re.compile(r"\tf(?:add|sub|n?mul|div|sqrt|ml[as]|n?madd|n?msub)\t([vd])")

functions = re.split(r"^[0-9a-f]+ <(.*)>:$", sys.stdin.read(), flags=re.MULTILINE)
scalar = []
for kernel in KERNELS:
    bodies = zip(functions[1::2], functions[2::2], strict=True)
    registers = ARITHMETIC.findall("".join(body for name, body in bodies if kernel in name))
    print(f"{kernel:18} {registers.count('v'):5} of {len(registers):5} instructions")
    # A vectorised loop has up to two scalar copies: for its end, and for arrays that overlap.
    if 4 * registers.count("v") <= len(registers):
        scalar.append(kernel)
if scalar:
    sys.exit(f"Scalar, or not found: {', '.join(scalar)}")
