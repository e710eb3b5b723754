/* One vector of doubles, and elementary functions on it that are accurate to a few ulp. */
#ifndef MAGMA_VECTOR_MATH_H
#define MAGMA_VECTOR_MATH_H

#include <stddef.h>
#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef uint64_t bits __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#define PI 3.14159265358979323846
/* log 2 in two parts; the first has trailing zeros, so its integer multiples are exact. */
#define LN2_HIGH 6.93147180369123816490e-01
#define LN2_LOW 1.90821492927058770002e-10
/* Adding 1.5 * 2^52 rounds to an integer, which then sits in the low bits. */
#define ROUNDER 6755399441055744.0

INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec keep(bits mask, vec x) { return (vec)(mask & (bits)x); }
INLINE vec choose(bits mask, vec x, vec y) { return (vec)((mask & (bits)x) | (~mask & (bits)y)); }
INLINE vec vabs(vec x) { return (vec)((bits)x & (UINT64_MAX >> 1)); }


INLINE vec vmax(vec x, vec y)
{
#if LANES == 8
    return _mm512_max_pd(x, y);
#elif LANES == 4
    return _mm256_max_pd(x, y);
#else
    return choose((bits)(x > y), x, y);
#endif
}

INLINE vec vmin(vec x, vec y) { return -vmax(-x, -y); }

INLINE ptrdiff_t vectors_in(ptrdiff_t elements, int width)
{
    return (elements * width + LANES - 1) / LANES;
}

INLINE double lane_sum(vec x)
{
    double sum = 0;
    for (int l = 0; l < LANES; l++)
        sum += x[l];
    return sum;
}

INLINE int any(bits mask)
{
    uint64_t found = 0;
    for (int l = 0; l < LANES; l++)
        found |= mask[l];
    return found != 0;
}

INLINE vec vsqrt(vec x)
{
#if LANES == 8
    return _mm512_sqrt_pd(x);
#elif LANES == 4
    return _mm256_sqrt_pd(x);
#elif defined(__x86_64__)
    return _mm_sqrt_pd(x);
#else
    return (vec){__builtin_sqrt(x[0]), __builtin_sqrt(x[1])};
#endif
}

/* c[0] + c[1] x + ... + c[count - 1] x^(count - 1) */
INLINE vec polynomial(vec x, const double *c, int count)
{
    vec sum = splat(c[count - 1]);
#pragma GCC unroll 16
    for (int i = count - 2; i >= 0; i--)
        sum = sum * x + c[i];
    return sum;
}

/* exp(x) for x < 700: x = k log 2 + r with |r| <= 0.35, and Taylor's series for exp(r), as two
 * half-length chains. Results below 1e-304 are 0. */
INLINE vec vexp(vec x)
{
    static const double even[] = {1.0 / 2,     1.0 / 24,      1.0 / 720,
                                  1.0 / 40320, 1.0 / 3628800, 1.0 / 479001600};
    static const double odd[] = {1.0 / 6, 1.0 / 120, 1.0 / 5040, 1.0 / 362880, 1.0 / 39916800};
    vec rounded = x * 1.4426950408889634074 + ROUNDER, k = rounded - ROUNDER;
    vec r = (x - k * LN2_HIGH) - k * LN2_LOW, r2 = r * r;
    vec p = 1.0 + (r + r2 * (polynomial(r2, even, 6) + r * polynomial(r2, odd, 5)));
    return keep((bits)(x > -700.0), (vec)((bits)p + ((bits)rounded << 52)));
}

/* log(x) for normal x > 0: x = 2^e m with m near 1, and log m = 2 atanh((m - 1) / (m + 1)). */
INLINE vec vlog(vec x)
{
    static const double series[] = {2.0,      2.0 / 3,  2.0 / 5,  2.0 / 7,  2.0 / 9, 2.0 / 11,
                                    2.0 / 13, 2.0 / 15, 2.0 / 17, 2.0 / 19, 2.0 / 21};
    const uint64_t one = 0x3ff0000000000000, root_half = 0x3fe6a09e667f3bcd;
    bits exponent = ((bits)x + (one - root_half)) >> 52;
    vec m = (vec)((bits)x - (exponent << 52) + one);
    vec e = (vec)(exponent + (bits)splat(ROUNDER)) - (ROUNDER + 1023);
    vec s = (m - 1.0) / (m + 1.0);
    return e * LN2_HIGH + (e * LN2_LOW + s * polynomial(s * s, series, 11));
}

/* log(1 + x) for x >= 0; the second term restores what rounding 1 + x lost. */
INLINE vec vlog1p(vec x)
{
    vec sum = 1.0 + x;
    return vlog(sum) + (x - (sum - 1.0)) / sum;
}

/* x less the nearest integer. */
INLINE vec vfraction(vec x) { return x - ((x + ROUNDER) - ROUNDER); }

/* sin(pi x) for |x| <= 1/2, by Taylor's series. */
INLINE vec vsinpi(vec x)
{
    static const double series[] = {
        1.0, -1.0 / 6, 1.0 / 120, -1.0 / 5040, 1.0 / 362880, -1.0 / 39916800, 1.0 / 6227020800.0,
        -1.0 / 1307674368000.0, 1.0 / 355687428096000.0, -1.0 / 121645100408832000.0,
        1.0 / 51090942171709440000.0};
    vec angle = PI * x;
    return angle * polynomial(angle * angle, series, 11);
}

#endif
