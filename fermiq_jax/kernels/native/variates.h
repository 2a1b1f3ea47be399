// The random numbers of tile.py, variates.py and beta.py, from the same counters.
#pragma once

#include <vector>

#include "lanes.h"

namespace fermiq {

// A block of draws fills this many vectors, whose chains of instructions overlap.
constexpr int kChains = kRegisters / 4;
constexpr int kBlock = kChains * kWidth<Floats>;
constexpr int kQuantileTerms = 16, kBetaTerms = 32;
constexpr float kNormalRange = 5.3f;

enum class Stream : uint32_t {
  kDirections = 1,
  kBeta = 2,
  kSieve = 3,
  kSpectrum = 4,
  kMeasurement = 8,
  kFork = 9,
};

struct Key {
  uint32_t first, second;
};

// A rotation by whole bytes is one shuffle, where the processor has it.
template <class W>
[[gnu::always_inline]] inline W rotated_left(W word, int bits) {
#if defined(__AVX2__) && !defined(__AVX512F__) && !defined(__clang__)
  if constexpr (std::is_same_v<W, Words>)
    if (bits % 8 == 0) {
      const Words first =
          lane_numbers<Words>() * 0x04040404 + (bits == 16 ? 0x01000302 : 0x00030201);
      return (W)__builtin_shuffle((Lanes<uint8_t>)word, (Lanes<uint8_t>)first);
    }
#endif
  return word << bits | word >> (32 - bits);
}

// Threefry-2x32 with 20 rounds, in place.
template <class W, int Chains>
[[gnu::always_inline]] inline void threefry(Key key, W (&a)[Chains], W (&b)[Chains]) {
  constexpr int kRotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};
  const uint32_t schedule[3] = {key.first, key.second, key.first ^ key.second ^ 0x1BD11BDA};
  for (int c = 0; c < Chains; c++) a[c] += schedule[0], b[c] += schedule[1];
#pragma GCC unroll 20
  for (int round = 0; round < 20; round++) {
    const int rotation = kRotations[round % 8], injection = round / 4 + 1;
    for (int c = 0; c < Chains; c++) {
      a[c] += b[c];
      b[c] = a[c] ^ rotated_left(b[c], rotation);
      if (round % 4 < 3) continue;
      a[c] += schedule[injection % 3];
      b[c] += schedule[(injection + 1) % 3] + injection;
    }
  }
}

// Lane l holds draw high·2³² + low + l, and the first `count` lanes are wanted.
struct Tile {
  Key key;
  uint32_t high, low;
  int32_t count;

  Key stream(Stream which) const { return derive(high, which); }
  Tile fork(uint32_t branch) const { return {derive(branch, Stream::kFork), high, low, count}; }

 private:
  Key derive(uint32_t word, Stream which) const {
    uint32_t a[1] = {word}, b[1] = {0x51F30000 + static_cast<uint32_t>(which)};
    threefry(key, a, b);
    return {a[0], b[0]};
  }
};

// Two words for each draw of the block that starts at `draw`.
struct Bits {
  Words words[2][kChains];

  [[gnu::always_inline]] Bits(Key key, uint32_t draw, uint32_t counter) {
    for (uint32_t c = 0; c < kChains; c++) {
      words[0][c] = lane_numbers<Words>() + (draw + c * kWidth<Words>);
      words[1][c] = broadcast<Words>(counter);
    }
    threefry(key, words[0], words[1]);
  }
};

// The midpoints of 2²³ equal cells of (−1, 1), exactly.
inline Floats symmetric_uniform(Words bits) {
  return __builtin_convertvector((Integers)bits >> 8 | 1, Floats) * 0x1p-23f;
}

// The same on (0, 1).
inline Floats uniform(Words bits) { return (symmetric_uniform(bits) + 1) * 0.5f; }

// Normal quantiles, none beyond ±kNormalRange.
inline void normal_scores(const Words (&bits)[kChains], const float* quantile,
                          Floats (&out)[kChains]) {
  Floats t[kChains], sum[kChains];
  for (int c = 0; c < kChains; c++) {
    const Floats u = symmetric_uniform(bits[c]);
    t[c] = root(4 - logarithm((1 - u) * (1 + u))) - 3;
    sum[c] = broadcast<Floats>(quantile[kQuantileTerms - 1]);
  }
  for (int term = kQuantileTerms - 2; term >= 0; term--)
    for (int c = 0; c < kChains; c++) sum[c] = sum[c] * t[c] + quantile[term];
  for (int c = 0; c < kChains; c++) out[c] = symmetric_uniform(bits[c]) * sum[c];
}

// cos x, or with Odd = 1 sin x / x, from x² ≤ π²/4. Cosine and sine are off by less than 2 ε.
template <int Odd>
inline Floats alternating_series(Floats squared) {
  float terms[7] = {1};
  for (int i = 1; i < 7; i++) terms[i] = -terms[i - 1] / ((2 * i - 1 + Odd) * (2 * i + Odd));
  Floats sum = broadcast<Floats>(terms[6 - Odd]);
  for (int i = 5 - Odd; i >= 0; i--) sum = sum * squared + terms[i];
  return sum;
}

// For each column of a Chebyshev series, how many terms stand above float32's rounding.
inline std::vector<int> terms_that_count(const float* series, int64_t columns) {
  std::vector<int> terms(columns, kBetaTerms);
  for (int64_t c = 0; c < columns; c++)
    while (terms[c] > 1 && std::abs(series[(terms[c] - 1) * columns + c]) < 1e-8f) terms[c]--;
  return terms;
}

// Rows of variates for one block of draws.
class Variates {
 public:
  explicit Variates(int64_t rows) : rows_(rows), values_(uninitialised<Floats>(rows * kChains)) {}

  // For the draws from `lane` of the block on.
  template <class V>
  V get(int64_t row, int lane) const {
    return widen<V>(values_[lane / kWidth<Floats> * rows_ + row], lane % kWidth<Floats>);
  }

  void draw_symmetric(Key key, uint32_t draw) {
    fill(key, draw, rows_, [&](int64_t, const Words(&bits)[kChains], Floats(&out)[kChains]) {
      for (int c = 0; c < kChains; c++) out[c] = symmetric_uniform(bits[c]);
    });
  }

  // Rows 1 … count become the logits of a BetaTable. Row 0 is the boost of the first.
  void draw_betas(Key key, uint32_t draw, int64_t count, const float* quantile, const float* series,
                  const int* terms, float first_b) {
    const int64_t columns = rows_ - 1;
    fill(key, draw, count + 1,
         [&](int64_t row, const Words(&bits)[kChains], Floats(&out)[kChains]) {
           if (row == 0) {
             for (int c = 0; c < kChains; c++) out[c] = logarithm(uniform(bits[c])) / first_b;
             return;
           }
           Floats twice[kChains], near[kChains] = {}, far[kChains] = {};
           normal_scores(bits, quantile, twice);
           for (Floats& score : twice) score *= 2 / kNormalRange;
#pragma GCC unroll 2
           for (int term = terms[row - 1] - 1; term > 0; term--)
             for (int c = 0; c < kChains; c++) {
               const Floats next = (series[term * columns + row - 1] - far[c]) + twice[c] * near[c];
               far[c] = near[c], near[c] = next;
             }
           for (int c = 0; c < kChains; c++) {
             out[c] = series[row - 1] - far[c] + twice[c] * 0.5f * near[c];
             if (row == 1) out[c] -= values_[c * rows_];
           }
         });
  }

 private:
  template <class Convert>
  void fill(Key key, uint32_t draw, int64_t rows, Convert convert) {
    for (int64_t even = 0; even < rows; even += 2) {
      const Bits bits(key, draw, even / 2);
      for (int64_t row = even; row < std::min(even + 2, rows); row++) {
        Floats out[kChains];
        convert(row, bits.words[row - even], out);
        for (int c = 0; c < kChains; c++) values_[c * rows_ + row] = out[c];
      }
    }
  }

  int64_t rows_;
  std::unique_ptr<Floats[]> values_;
};

// Rows of normal variates. A whole block of many rows would not stay in the cache, so those are
// drawn for one vector at a time, and the chains run over the rows.
class Normals {
 public:
  Normals(Key key, int64_t rows)
      : key_(key),
        counters_((rows + 1) / 2),
        vectors_(rows <= kMostRowsOfABlock ? kChains : 1),
        values_(uninitialised<Floats>(2 * counters_ * vectors_ + 2 * kChains)) {}

  // The rows of the vector that holds this lane of the tile. Lanes must be asked for in order.
  const Floats* rows(uint32_t low, int64_t lane) {
    const int64_t place = lane & (vectors_ * kWidth<Floats> - 1);
    if (place == 0) draw(low + lane);
    return values_.get() + place / kWidth<Floats> * 2 * counters_;
  }

 private:
  static constexpr int kMostRowsOfABlock = 32;

  // By Box and Muller's method, on a half turn and with a signed radius.
  FERMIQ_HOT void draw(uint32_t first) {
    const bool by_rows = vectors_ == 1;
    for (uint32_t counter = 0; counter < counters_; counter += by_rows ? kChains : 1) {
      Words radial[kChains], angular[kChains];
      for (uint32_t c = 0; c < kChains; c++) {
        radial[c] = lane_numbers<Words>() + (first + (by_rows ? 0 : c * kWidth<Words>));
        angular[c] = broadcast<Words>(counter + (by_rows ? c : 0));
      }
      threefry(key_, radial, angular);
#pragma GCC unroll 8
      for (int c = 0; c < kChains; c++) {
        const Floats length = root(-2 * logarithm(uniform(radial[c])));
        const Floats radius = (Floats)((Words)length | radial[c] << 31);
        const Floats angle = 1.57079633f * symmetric_uniform(angular[c]);
        Floats* pair = values_.get() + 2 * (counter + c * (by_rows ? 1 : counters_));
        pair[0] = radius * alternating_series<0>(angle * angle);
        pair[1] = radius * angle * alternating_series<1>(angle * angle);
      }
    }
  }

  Key key_;
  int64_t counters_, vectors_;
  std::unique_ptr<Floats[]> values_;
};

// Calls prepare(first) for each block, then work(lane, its place in the block) for each vector.
template <class V, class Prepare, class Work>
void for_each_block(int64_t lanes, Prepare prepare, Work work) {
  for (int64_t first = 0; first < lanes; first += kBlock) {
    prepare(static_cast<uint32_t>(first));
    for (int part = 0; part < kBlock && first + part < lanes; part += kWidth<V>)
      work(first + part, part);
  }
}

}  // namespace fermiq
