// Which vector registers the kernel compiler will use. This can be less than the device reports:
// a compiler that is older than the CPU targets the nearest model that it knows.

kernel void instruction_set(global int *answer)
{
#if defined(__AVX512F__)
    *answer = 1;
#elif defined(__AVX__)
    *answer = 2;
#elif defined(__ARM_NEON) || defined(__aarch64__)
    *answer = 3;
#elif defined(__SSE2__)
    *answer = 4;
#else
    *answer = 0;
#endif
}
