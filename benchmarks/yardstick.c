/* The two headline jobs in float32, one draw in each lane: a yardstick for our kernels.
 * It needs the vector extensions of GCC or Clang. MODES is set when it is compiled. */
#include <stdint.h>
#include <string.h>

#define N (2 * MODES)
#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX2__)
#define LANES 8
#else
#define LANES 4
#endif
#define UPPER(p, q, first) for (int p = first; p < N; p++) for (int q = p + 1; q < N; q++)

typedef float reals __attribute__((vector_size(4 * LANES)));
typedef int32_t masks __attribute__((vector_size(4 * LANES)));
typedef uint32_t words __attribute__((vector_size(4 * LANES)));
typedef struct { words a, b, c, d; } generator;

static generator seeded(const uint32_t *seed) {
    generator g;
    memcpy(&g, seed, sizeof g);
    return g;
}

/* Blackman and Vigna's xoshiro128+, mapped to the open interval (-1, 1). */
static inline reals symmetric(generator *g) {
    words out = g->a + g->d, shifted = g->b << 9;
    g->c ^= g->a, g->d ^= g->b, g->b ^= g->c, g->a ^= g->d, g->c ^= shifted;
    g->d = g->d << 11 | g->d >> 21;
    return __builtin_convertvector((masks)out >> 8 | 1, reals) * 0x1p-23f;
}

static inline reals root(reals x) {
    for (int lane = 0; lane < LANES; lane++) x[lane] = __builtin_sqrtf(x[lane]);
    return x;
}

/* The exponent, and the series of artanh for the rest. */
static inline reals logarithm(reals x) {
    masks exponent = ((masks)x - 0x3f3504f3) >> 23;
    reals rest = (reals)((words)x - ((words)exponent << 23));
    reals t = (rest - 1) / (rest + 1), s = t * t;
    reals series = t * (2 + s * (2.f / 3 + s * (2.f / 5 + s * (2.f / 7))));
    return series + 0.69314718f * __builtin_convertvector(exponent, reals);
}

/* By the same quantile polynomial as the package's. */
static inline reals normal(generator *g, const float *quantile) {
    reals u = symmetric(g), t = root(4 - logarithm((1 - u) * (1 + u))) - 3, sum = {0};
    for (int term = 15; term >= 0; term--) sum = sum * t + quantile[term];
    return u * sum;
}

static inline reals chi_squared(generator *g, const float *quantile, int degrees) {
    reals sum = {0};
    if (degrees % 2) sum = normal(g, quantile), sum *= sum;
    for (int left = degrees / 2; left > 0; left -= 8) {
        reals product = (symmetric(g) + 1) * 0.5f;
        for (int i = 1; i < left && i < 8; i++) product *= (symmetric(g) + 1) * 0.5f;
        sum -= 2 * logarithm(product);
    }
    return sum;
}

/* Twelve independent chains keep every unit busy. Returns the multiply-adds done. */
int64_t multiply_adds(int64_t turns, float *sink) {
    reals chains[12];
    for (int c = 0; c < 12; c++) chains[c] = (reals){0} + (*sink + c);
    for (int64_t turn = 0; turn < turns; turn++)
        _Pragma("GCC unroll 12") for (int c = 0; c < 12; c++) chains[c] = chains[c] * 0.999f + 0.1f;
    for (int c = 0; c < 12; c++)
        for (int lane = 0; lane < LANES; lane++) *sink += chains[c][lane];
    return turns * 12 * LANES;
}

#if MODES <= 4
/* The number of cube draws for which every pivot of I + X^2 is positive. */
int64_t rejection(const uint32_t *seed, int64_t draws) {
    generator g = seeded(seed);
    masks accepted = {0};
    for (int64_t done = 0; done < draws; done += LANES) {
        reals x[N][N] = {0}, a[N][N] = {0};
        masks inside = ~(masks){0};
        _Pragma("GCC unroll 8") for (int p = 0; p < N; p++)
            _Pragma("GCC unroll 8") for (int q = p + 1; q < N; q++)
                x[p][q] = symmetric(&g), x[q][p] = -x[p][q];
        _Pragma("GCC unroll 8") for (int p = 0; p < N; p++) {
            a[p][p] += 1;
            _Pragma("GCC unroll 8") for (int q = p; q < N; q++)
                _Pragma("GCC unroll 8") for (int r = 0; r < N; r++) a[p][q] -= x[p][r] * x[q][r];
        }
        _Pragma("GCC unroll 8") for (int r = 0; r < N; r++) {
            inside &= a[r][r] > 0;
            reals inverse = 1 / a[r][r];
            _Pragma("GCC unroll 8") for (int p = r + 1; p < N; p++)
                _Pragma("GCC unroll 8") for (int q = p; q < N; q++)
                    a[p][q] -= a[r][p] * inverse * a[r][q];
        }
        accepted -= inside;
    }
    int64_t total = 0;
    for (int lane = 0; lane < LANES; lane++) total += accepted[lane];
    return total;
}
#endif

/* The upper triangle of an exact draw at k = 0: a tridiagonal matrix, reflected row by row. */
static inline void draw(generator *g, const float *quantile, reals x[N][N]) {
    reals v[N], image[N], beta[N];
    reals directions[N][N], lengths[N];
    for (int row = 0; row < N - 1; row++) {
        reals squared = {0};
        for (int q = row + 1; q < N; q++) {
            directions[row][q] = normal(g, quantile);
            squared += directions[row][q] * directions[row][q];
        }
        beta[row] = squared / (squared + chi_squared(g, quantile, N - row));
        lengths[row] = root(squared);
    }
    for (int row = N - 2; row >= 0; row--) {
        reals length = lengths[row], head = directions[row][row + 1];
        reals step = root(row ? beta[row] * (1 - beta[row - 1]) : beta[row]) / length;
        reals shift = (reals)((words)length | ((words)head & 0x80000000u));
        reals scale = 1 / (shift * (shift + head));
        for (int q = row + 1; q < N; q++) {
            v[q] = directions[row][q], image[q] = (reals){0};
            x[row][q] = step * v[q];
        }
        v[row + 1] += shift;
        for (int p = row + 1; p < N; p++) {
            reals sum = image[p], own = v[p];
            for (int q = p + 1; q < N; q++) sum -= x[p][q] * v[q], image[q] += x[p][q] * own;
            image[p] = sum * scale;
        }
        UPPER(p, q, row + 1) x[p][q] += image[p] * v[q] - v[p] * image[q];
    }
}

/* Adds w X and its square to sums[2][N][N], in the basis where the state has X'[2j][2j+1] = z[j]. */
void greens_function(const uint32_t *seed, int64_t draws, const float *quantile, const float *z,
                     double *sums) {
    generator g = seeded(seed);
    static _Thread_local reals x[N][N], y[N][N], first[N][N], second[N][N];
    for (int64_t done = 0; done < draws;) {
        UPPER(p, q, 0) first[p][q] = second[p][q] = (reals){0};
        for (int tile = 0; tile < 1024 && done < draws; tile++, done += LANES) {
            draw(&g, quantile, x);
            reals w = (reals){0} + 1;
            UPPER(p, q, 0) y[p][q] = x[p][q];
            for (int j = 0; j < N; j += 2) {
                reals factor = 1 + z[j / 2] * y[j][j + 1], gain = z[j / 2] / factor;
                w *= factor;
                for (int p = j + 2; p < N; p++) {
                    reals a = gain * y[j][p], b = gain * y[j + 1][p];
                    for (int q = p + 1; q < N; q++) y[p][q] += b * y[j][q] - a * y[j + 1][q];
                }
            }
            UPPER(p, q, 0) {
                reals term = w * x[p][q];
                first[p][q] += term, second[p][q] += term * term;
            }
        }
        UPPER(p, q, 0) for (int lane = 0; lane < LANES; lane++) {
            sums[p * N + q] += first[p][q][lane];
            sums[(N + p) * N + q] += second[p][q][lane];
        }
    }
}
