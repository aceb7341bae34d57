#!/bin/sh
# Prints the CPU that kernels are best compiled for. With AVX2 the models are twice as fast as with `generic`.
if [ "$NUMBA_CPU_NAME" = generic ] && ld.so --help 2>/dev/null | grep -q 'x86-64-v3 (supported'; then
    echo x86-64-v3
else
    echo "$NUMBA_CPU_NAME"
fi
