"""How kernels are compiled, cached and run. Only this folder uses numba's private parts."""
