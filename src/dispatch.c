/* What depends on the processor at run time. Compiled for the baseline only. */
#include "lanes.h"

extern const Variant variant_baseline;

#if defined(__x86_64__)
#include <xmmintrin.h>

extern const Variant variant_avx2, variant_avx512;

const Variant *supported_variant(int rank)
{
    const Variant *found[3];
    int count = 0;
    /* These also check that the operating system saves the wide registers. */
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        found[count++] = &variant_avx512;
    if (avx2)
        found[count++] = &variant_avx2;
    found[count++] = &variant_baseline;
    return rank < count ? found[rank] : NULL;
}

unsigned flush_subnormals(void)
{
    unsigned state = _mm_getcsr();
    _mm_setcsr(state | _MM_FLUSH_ZERO_ON);
    return state;
}

void restore_subnormals(unsigned state) { _mm_setcsr(state); }

#else

const Variant *supported_variant(int rank) { return rank == 0 ? &variant_baseline : NULL; }
unsigned flush_subnormals(void) { return 0; }
void restore_subnormals(unsigned state) { (void)state; }

#endif
