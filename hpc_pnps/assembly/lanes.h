/* A value in several cells at once: one for each lane of the processor's vector registers. */
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif

typedef double V __attribute__((vector_size(8 * LANES)));
typedef long long Bits __attribute__((vector_size(8 * LANES)));
typedef int Whole __attribute__((vector_size(4 * LANES)));

#define ALL(x) ((x) + (V){0})
#define EACH(f, x) ({ V y = ALL(x); for (int l = 0; l < LANES; l++) y[l] = f(y[l]); y; })

/* An integrand at n quadrature points. `in` and `out` are rows of n values. */
typedef void Integrand(int n, const double *weights, const double *constants, const V *in, V *out);

/* The C library's takes one lane at a time, and would cost as much as all the rest. */
static inline V exp_lanes(V x) {
    Bits usual = (x > -700.0) & (x < 700.0);
    for (int l = 0; l < LANES; l++)
        if (!usual[l]) return EACH(__builtin_exp, x);
    Whole biased = __builtin_convertvector(x * 1.4426950408889634 + 1023.5, Whole);
    V twos = __builtin_convertvector(biased - 1023, V);
    V rest = x - twos * 0.693145751953125 - twos * 1.4286068203094173e-6, sum = ALL(1.0);
#pragma GCC unroll 13
    for (int k = 13; k > 0; k--) sum = 1.0 + sum * (rest * (1.0 / k));
    return sum * (V)(__builtin_convertvector(biased, Bits) << 52);
}
