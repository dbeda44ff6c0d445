"""Writing and reading the package's own files.

replacing    writing a file so that a failure never leaves half of one
container    the safetensors container of a saved lattice or policy, with its checksum
"""
