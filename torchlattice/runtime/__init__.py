"""How the work uses the machine.

compiled          the decorators of the loops that Numba compiles
threads           sharing the CPU's threads between torch and those loops
precision         keeping float32 whole, whatever the user's program has set
memory            handing freed memory back to the system
torch_internals   all that reaches past torch's public interface, as for `torch.func` and `torch.compile`
"""
