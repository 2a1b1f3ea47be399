// A tile of draws and its random numbers, as in tile.py and variates.py.
//
// Every kernel is compiled with REAL as float or double, and with --use_fast_math: in float, the
// logarithm, the sine, the root and the quotient are each one instruction, good to about 2⁻²¹.
#pragma once

#define DEVICE __device__ __forceinline__
// An array stays in registers only if every index is known when it is compiled. The compiler
// unrolls inner loops first, so their bounds must not depend on an outer loop.
#define UNROLLED _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")

using Real = REAL;
using Word = unsigned;
using Index = long long;

constexpr int kWarp = 32;
constexpr float kNormalRange = 5.3f;

__device__ constexpr int pairs(int size) { return size * (size - 1) / 2; }

// Four numbers, which one instruction loads.
template <class Number>
struct alignas(16) Four {
  Number at[4];
};

enum Stream : Word {
  kDirections = 1,
  kBeta = 2,
  kSieve = 3,
  kSpectrum = 4,
  kMeasurement = 8,
  kFork = 9,
  kCube = 0,
};

struct Bits {
  Word first, second;
};

// Threefry-2x32 with 20 rounds.
DEVICE Bits threefry(Bits key, Word a, Word b) {
  const int rotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};
  const Word schedule[3] = {key.first, key.second, key.first ^ key.second ^ 0x1BD11BDAu};
  a += schedule[0], b += schedule[1];
  UNROLLED for (int round = 0; round < 20; round++) {
    const int rotation = rotations[round % 8], injection = round / 4 + 1;
    a += b;
    b = a ^ (b << rotation | b >> (32 - rotation));
    if (round % 4 < 3) continue;
    a += schedule[injection % 3];
    b += schedule[(injection + 1) % 3] + injection;
  }
  return {a, b};
}

// The lanes fall into pools of `pool`, a power of two. The first `filled` of each hold draws.
struct Tile {
  Bits key;
  Word high, low;
  int count, lanes, pool, filled;

  DEVICE Bits stream(Stream which) const { return threefry(key, high, 0x51F30000u + which); }

  DEVICE Tile fork(Word branch) const {
    Tile forked = *this;
    forked.key = threefry(key, branch, 0x51F30000u + kFork);
    return forked;
  }

  // A lane's draw is low + place. It is wanted if that place is below `count`.
  DEVICE int place(int lane) const {
    const int within = lane & (pool - 1);
    return within < filled ? (lane >> (__ffs(pool) - 1)) * filled + within : count;
  }
};

// The midpoints of 2²³ equal cells of (−1, 1), exactly.
DEVICE float symmetric_uniform(Word bits) { return float(int(bits) >> 8 | 1) * 0x1p-23f; }

// The same on (0, 1).
DEVICE float uniform(Word bits) { return float(int(bits) >> 8 | 1) * 0x1p-24f + 0.5f; }

struct Normals {
  float first, second;
};

// By Box and Muller's method, on a half turn and with a signed radius.
DEVICE Normals normals(Bits bits) {
  // The quick logarithm of a number just below 1 need not be negative.
  const float length = sqrtf(fmaxf(-1.38629436f * log2f(uniform(bits.first)), 1e-7f));
  const float radius = __uint_as_float(__float_as_uint(length) | bits.first << 31);
  const float angle = float(int(bits.second) >> 8 | 1) * (1.57079633f * 0x1p-23f);
  return {radius * cosf(angle), radius * sinf(angle)};
}

// The coefficients of `quantile_polynomial`.
struct Quantile {
  Four<float> terms[4];

  // A normal variate from one word, never beyond ±kNormalRange.
  DEVICE float score(Word bits) const {
    const float u = symmetric_uniform(bits), t = sqrtf(4 - logf((1 - u) * (1 + u))) - 3;
    float sum = terms[3].at[3];
    UNROLLED for (int term = 14; term >= 0; term--) sum = sum * t + terms[term / 4].at[term % 4];
    return u * sum;
  }
};
