"""Compiling a JAX function of one lane into SIMD code for the CPU, through LLVM.

XLA gives each fused loop one output, so it cuts a step of an adaptive scheme into hundreds of loops, which are slow to
compile and pass every value through memory. Here the whole function becomes one piece of code, in which each number is
a vector register with an entry for each lane. This is the "single program, multiple data" model of ISPC (Pharr and
Mark, 2012), and the words are its words: a value is uniform if all lanes share it, and varying if each has its own.
"""
