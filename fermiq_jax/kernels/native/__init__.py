"""The C++ kernels for a CPU: their sources, their build, and the calls that reach them."""
