// The paper's rejection: it lists the draws from the cube that have bound · I + X² > 0.
//
// Rows of a point in the domain are shorter than 1. One call of the generator gives the first four
// bits of the sizes of 16 entries, and that rules out over 99% of the draws. The others wait in a
// queue, so that whole warps make and test them. The draws are those of spaces/laws/cube.py.
#include "tile.cuh"

constexpr int kSieved = 16;

__device__ constexpr int entry_of(int p, int q) { return pairs(N) - pairs(N - p) + q - p - 1; }

// Rounding the sizes down can only shorten a row.
DEVICE bool has_short_rows(Bits leading) {
  // Entry e is byte e % 8 / 2 of word 2 (e / 8) + e % 2, so one instruction sums four squares.
  const Word nibbles = 0x0F0F0F0F;
  const Word sizes[4] = {leading.first & nibbles, leading.first >> 4 & nibbles,
                         leading.second & nibbles, leading.second >> 4 & nibbles};
  Word joined = 0;
  UNROLLED for (int p = 0; p < N; p++) {
    Word masks[4] = {}, length = 0;
    UNROLLED for (int q = 0; q < N; q++) {
      const int e = p < q ? entry_of(p, q) : entry_of(q, p);
      if (q != p && e < kSieved) masks[e / 8 * 2 + e % 2] |= 0xFFu << e % 8 / 2 * 8;
    }
    UNROLLED for (int i = 0; i < 4; i++)
      if (masks[i]) length = __dp4a(sizes[i] & masks[i], sizes[i], length);
    joined |= length;
  }
  return joined < 256;
}

// By the pivots of Cholesky's factorisation.
DEVICE bool is_within(float bound, Bits key, Word draw, Bits leading) {
  float x[N][N] = {}, a[N][N];
  Bits bits{};
  UNROLLED for (int p = 0; p < N; p++) {
    UNROLLED for (int q = p + 1; q < N; q++) {
      const int e = entry_of(p, q);
      if (e % 2 == 0) bits = threefry(key, draw, e / 2);
      const Word word = e % 2 ? bits.second : bits.first;
      const Word top = e < kSieved ? (e < 8 ? leading.first : leading.second) >> e % 8 * 4 : word;
      const float size = float((top & 15) << 19 | (word >> 12 & 0x7FFFF) | 1) * 0x1p-23f;
      x[p][q] = word >> 31 ? -size : size, x[q][p] = -x[p][q];
    }
  }
  bool positive = true;
  UNROLLED for (int p = 0; p < N; p++) {
    UNROLLED for (int q = 0; q <= p; q++) {
      a[p][q] = p == q ? bound : 0;
      UNROLLED for (int k = 0; k < N; k++)
        if (k != p && k != q) a[p][q] -= x[p][k] * x[q][k];
      UNROLLED for (int k = 0; k < q; k++) a[p][q] -= a[p][k] * a[q][k] / a[k][k];
    }
    positive &= a[p][p] > 0;
  }
  return positive;
}

// A block looks at DRAWS draws. The list has room for `tile.lanes`, and comes in no fixed order.
// `picked` and `found` are given their first values by way of the two unnamed arguments.
extern "C" __global__ void __launch_bounds__(THREADS)
    sieve(const Tile* given_tile, const float* bound, const Word*, const int*, Word* picked,
          int* found) {
  static_assert(DRAWS <= 1 << 16, "a place in the queue has 16 bits");
  __shared__ unsigned short queue[DRAWS];
  __shared__ int waiting;
  const Tile tile = *given_tile;
  const int start = blockIdx.x * DRAWS, count = min(DRAWS, tile.count - start);
  if (count <= 0) return;
  const Bits key = tile.stream(kSieve);
  if (threadIdx.x == 0) waiting = 0;
  __syncthreads();
  _Pragma("unroll 4") for (int i = threadIdx.x; i < count; i += THREADS)
    if (has_short_rows(threefry(key, tile.low + start + i, 0))) queue[atomicAdd(&waiting, 1)] = i;
  __syncthreads();
  ROLLED for (int i = threadIdx.x; i < waiting; i += THREADS) {
    const Word place = start + queue[i], draw = tile.low + place;
    if (!is_within(*bound, tile.stream(kCube), draw, threefry(key, draw, 0))) continue;
    const int slot = atomicAdd(found, 1);
    if (slot < tile.lanes) picked[slot] = place;
  }
}
