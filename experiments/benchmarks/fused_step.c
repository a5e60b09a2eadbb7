/* The limit for a sweep on one core: the split step for Wu and Yuan's figure 4, with the state in
   vector registers. It keeps time averages and running minima, and is handed its noise. */
#include <math.h>
#include <stdint.h>

#ifdef __AVX512F__
enum { WIDTH = 16 };
#else
enum { WIDTH = 8 };
#endif
enum { PATHS = 64, VECTORS = PATHS / WIDTH };
typedef float floats __attribute__((vector_size(4 * WIDTH), aligned(4)));
typedef int32_t ints __attribute__((vector_size(4 * WIDTH), aligned(4)));

static const float R = .6f, A = .15f, B = .1f, M = .5f, K = .3f, D = .3f, LOSS[] = {0, .33f, .02f};
static const float GAMMA[] = {.3f, .11f, .1f};

/* Adding 1.5 * 2^23 rounds to a whole number, which then stands in the low bits. */
static inline floats exponential(floats x) {
  const floats shifted = x * (float)M_LOG2E + 0x1.8p23f, rest = x - (shifted - 0x1.8p23f) * (float)M_LN2;
  floats sum = rest * (1.f / 720) + 1.f / 120;
  sum = ((((sum * rest + 1.f / 24) * rest + 1.f / 6) * rest + .5f) * rest + 1.f) * rest + 1.f;
  return (floats)((ints)sum + ((ints)shifted << 23));
}

static inline floats lesser(floats a, floats b) { return (floats)((ints)b ^ (((ints)a ^ (ints)b) & (a < b))); }

/* noise: steps x (three Brownian increments, the count) x PATHS.
   out: points x (three averages, two minima) x PATHS. */
void sweep(int points, const float *sigma1, int steps, float h, const floats (*noise)[4][VECTORS],
           floats (*out)[5][VECTORS]) {
  for (int point = 0; point < points; point++) {
    const float sigma[] = {sigma1[point], .01f, .01f};
    float jump[3], drag[3], kept[3], weight[3];
    floats u[3][VECTORS], seen[5][VECTORS];
    for (int i = 0; i < 3; i++) {
      jump[i] = log1pf(GAMMA[i]);
      drag[i] = h * (sigma[i] * sigma[i] / 2 + GAMMA[i]);
      kept[i] = expf(-LOSS[i] * h);
      weight[i] = h / 2 / sqrtf(1 + LOSS[i] * LOSS[i] * h * h / 6);
    }
    for (int v = 0; v < VECTORS; v++)
      for (int i = 0; i < 5; i++) {
        u[i % 3][v] = 1.f + (floats){0};
        seen[i][v] = (float)(i > 2) + (floats){0};
      }
    for (int step = 0; step < steps; step++)
#pragma GCC unroll 2
      for (int v = 0; v < VECTORS; v++) {
        floats at[3];
        for (int i = 0; i < 3; i++)
          at[i] = u[i][v] * exponential(sigma[i] * noise[step][i][v] + jump[i] * noise[step][3][v] - drag[i]);
        const floats risk = B * at[2] / (1.f + M * at[0]), growth = R - A * at[0] - risk;
        const floats born = K * risk * at[0], matured = D * at[1];
        const floats guess[] = {at[0] * exponential(h * growth),
                                kept[1] * at[1] + (kept[1] + 1) * h / 2 * born,
                                kept[2] * at[2] + (kept[2] + 1) * h / 2 * matured};
        const floats later = B * guess[2] / (1.f + M * guess[0]);
        u[0][v] = at[0] * exponential(h / 2 * (growth + R - A * guess[0] - later));
        u[1][v] = kept[1] * (at[1] + weight[1] * born) + weight[1] * K * later * guess[0];
        u[2][v] = kept[2] * (at[2] + weight[2] * matured) + weight[2] * D * guess[1];
        for (int i = 0; i < 3; i++) seen[i][v] += at[i] + guess[i];
        seen[3][v] = lesser(seen[3][v], at[0]);
        seen[4][v] = lesser(seen[4][v], at[1] + at[2]);
      }
    for (int v = 0; v < VECTORS; v++)
      for (int i = 0; i < 5; i++) out[point][i][v] = seen[i][v] * (i < 3 ? .5f / steps : 1.f);
  }
}
