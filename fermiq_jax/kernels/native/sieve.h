// The cube test's first step, which needs one call of Threefry for each draw.
#pragma once

#include "variates.h"

namespace fermiq {

// Rows of a point in the domain are shorter than 1. These words hold the first four bits of the
// sizes of 16 entries, and rounding down can only shorten a row.
template <int N>
inline Integers may_be_inside(Words first, Words second) {
  Words lengths[N] = {}, joined{};
  int entry = 0;
#pragma GCC unroll 8
  for (int p = 0; p < N; p++)
#pragma GCC unroll 8
    for (int q = p + 1; q < N; q++, entry++) {
      if (entry >= 16) continue;
      // Squaring in halves of words is quicker, and exact.
      const auto size = (Lanes<uint16_t>)((entry < 8 ? first : second) >> 4 * (entry % 8) & 15);
      lengths[p] += (Words)(size * size), lengths[q] += (Words)(size * size);
    }
  for (const Words& length : lengths) joined |= length;
  return (Integers)joined < 256;
}

struct Sifted {
  int32_t found, used;
};

// Lists the lanes that pass, until `room` are found or the tile ends.
template <int N>
Sifted sift(const Tile& tile, uint32_t* picked, int32_t room) {
  const Key key = tile.stream(Stream::kSieve);
  int32_t found = 0;
  for (int32_t first = 0; first < tile.count; first += kBlock) {
    const Bits bits(key, tile.low + first, 0);
    for (int c = 0; c < kChains; c++) {
      const Integers passed = may_be_inside<N>(bits.words[0][c], bits.words[1][c]);
      if (!any(passed)) continue;
      for (int lane = 0; lane < kWidth<Words>; lane++) {
        const int32_t draw = first + c * kWidth<Words> + lane;
        if (!passed[lane] || draw >= tile.count) continue;
        if (found == room) return {found, draw};
        picked[found++] = draw;
      }
    }
  }
  return {found, tile.count};
}

}  // namespace fermiq
