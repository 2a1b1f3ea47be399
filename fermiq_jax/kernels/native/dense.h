// Products and adjoints of one dense matrix, real or complex, with vectors along its rows.
// Rows are padded to whole vectors. No result depends on what the padding holds.
#pragma once

#include "numbers.h"

namespace fermiq {

// Entry (i, j) stands at data[i · down + j · across], so a transpose costs nothing.
template <class Number, bool kConjugated = false>
struct Strided {
  const Number* data;
  int64_t down, across;

  Number at(int64_t i, int64_t j) const {
    const Number entry = data[i * down + j * across];
    return kConjugated ? conjugate(entry) : entry;
  }
};

template <class Number>
struct Matrix {
  Number* data;
  int64_t stride;

  Number* operator[](int64_t row) const { return data + row * stride; }
  Matrix from(int64_t row, int64_t column) const { return {(*this)[row] + column, stride}; }
  Matrix every(int64_t rows) const { return {data, stride * rows}; }
  Strided<Number> plain() const { return {data, stride, 1}; }
  Strided<Number, kParts<Number> == 2> adjoint() const { return {data, 1, stride}; }
};

// Hands out the square matrices of one array in turn.
template <class Number>
struct Arena {
  Number* free;
  int64_t stride;

  Matrix<Number> take() {
    free += stride * stride;
    return {free - stride * stride, stride};
  }
};

template <class Number>
inline Lanes<Number> read(const Number* from) {
  Lanes<Number> value;
  std::memcpy(static_cast<void*>(&value), from, sizeof value);
  return value;
}

template <class Number>
inline void write(Number* to, Lanes<Number> value) {
  std::memcpy(static_cast<void*>(to), &value, sizeof value);
}

template <class Number>
constexpr int64_t vectors_in(int64_t columns) {
  return (columns + kWidth<Lanes<Number>> - 1) / kWidth<Lanes<Number>>;
}

enum class Store { kAssign, kAdd, kSubtract };

// One tile of c, which stays in the registers.
template <Store kStore, int kRows, int kVectors, class Number, class Left>
[[gnu::always_inline]] inline void multiply_tile(Matrix<Number> c, Left a, Matrix<Number> b,
                                                 int64_t inner) {
  using V = Lanes<Number>;
  V sums[kRows][kVectors];
  for (int i = 0; i < kRows; i++)
    for (int j = 0; j < kVectors; j++)
      sums[i][j] = kStore == Store::kAssign ? V{} : read(c[i] + j * kWidth<V>);
#pragma GCC unroll 1
  for (int64_t k = 0; k < inner; k++) {
    V row[kVectors];
    for (int j = 0; j < kVectors; j++) row[j] = read(b[k] + j * kWidth<V>);
    for (int i = 0; i < kRows; i++) {
      const Number entry = a.at(i, k);
      for (int j = 0; j < kVectors; j++)
        sums[i][j] = kStore == Store::kSubtract ? subtracted(sums[i][j], entry, row[j])
                                                : added(sums[i][j], entry, row[j]);
    }
  }
  for (int i = 0; i < kRows; i++)
    for (int j = 0; j < kVectors; j++) write(c[i] + j * kWidth<V>, sums[i][j]);
}

template <Store kStore, int kRows, class Number, class Left>
[[gnu::always_inline]] inline void multiply_band(Matrix<Number> c, Left a, Matrix<Number> b,
                                                 int64_t inner, int64_t vectors) {
  for (int64_t left = vectors; left > 0;) {
    const int64_t j = (vectors - left) * kWidth<Lanes<Number>>;
    // A tile of one vector has too few sums to hide their latency, so four are split evenly.
    // A complex row takes twice the registers.
    constexpr int kMost = kParts<Number> == 2 && kRegisters == 16 ? 2 : 3;
    const int width = left == 4 ? 2 : std::min<int64_t>(left, kMost);
    if (width == 3) multiply_tile<kStore, kRows, 3>(c.from(0, j), a, b.from(0, j), inner);
    if (width == 2) multiply_tile<kStore, kRows, 2>(c.from(0, j), a, b.from(0, j), inner);
    if (width == 1) multiply_tile<kStore, kRows, 1>(c.from(0, j), a, b.from(0, j), inner);
    left -= width;
  }
}

// c = a b, c += a b or c −= a b, where a is rows × inner.
template <Store kStore, class Number, class Left = Strided<Number>>
[[gnu::noinline]] void multiply(Matrix<Number> c, Left a, Matrix<Number> b, int64_t rows,
                                int64_t inner, int64_t columns) {
  const int64_t vectors = vectors_in<Number>(columns);
  // A tall b is taken a strip at a time, which stays in the cache.
  const int64_t strip = inner > 32 ? 6 : vectors;
  for (int64_t v = 0; v < vectors; v += strip) {
    const int64_t j = v * kWidth<Lanes<Number>>, width = std::min(strip, vectors - v);
    const auto rest = [&](int64_t i) { return Left{a.data + i * a.down, a.down, a.across}; };
    int64_t i = 0;
    for (; i + 4 <= rows; i += 4)
      multiply_band<kStore, 4>(c.from(i, j), rest(i), b.from(0, j), inner, width);
    for (; i + 2 <= rows; i += 2)
      multiply_band<kStore, 2>(c.from(i, j), rest(i), b.from(0, j), inner, width);
    if (i < rows) multiply_band<kStore, 1>(c.from(i, j), rest(i), b.from(0, j), inner, width);
  }
}

// to = factor · from. They may be the same row.
template <class Number, class Factor>
inline void scale_row(Number* to, const Number* from, Factor factor, int64_t columns) {
#pragma GCC unroll 2
  for (int64_t j = 0; j < columns; j += kWidth<Lanes<Number>>)
    write(to + j, factor * read(from + j));
}

template <class Number>
void copy(Matrix<Number> to, Matrix<Number> from, int64_t rows, int64_t columns) {
  for (int64_t i = 0; i < rows; i++) std::copy_n(from[i], columns, to[i]);
}

// A square of vectors is transposed by as many perfect shuffles as its side has bits.
template <class V>
[[gnu::always_inline]] inline void transpose_square(V* rows) {
  constexpr int kSide = kWidth<V>;
  for (int bit = 1; bit < kSide; bit *= 2) {
    V shuffled[kSide];
    for (int i = 0; i < kSide / 2; i++) {
      shuffled[2 * i] = by_turns<0>(rows[i], rows[i + kSide / 2]);
      shuffled[2 * i + 1] = by_turns<1>(rows[i], rows[i + kSide / 2]);
    }
    for (int i = 0; i < kSide; i++) rows[i] = shuffled[i];
  }
}

// They may be the same matrix. Both have padding below their last row too.
template <class Number, class V = Lanes<Number>>
void adjoint(Matrix<Number> to, Matrix<Number> from, int64_t size) {
  for (int64_t i = 0; i < size; i += kWidth<V>)
    for (int64_t j = 0; j <= i; j += kWidth<V>) {
      V lower[kWidth<V>], upper[kWidth<V>];
      for (int k = 0; k < kWidth<V>; k++)
        lower[k] = read(from[i + k] + j), upper[k] = read(from[j + k] + i);
      transpose_square(lower), transpose_square(upper);
      for (int k = 0; k < kWidth<V>; k++) write(to[j + k] + i, conjugate_lanes(lower[k]));
      for (int k = 0; k < kWidth<V>; k++) write(to[i + k] + j, conjugate_lanes(upper[k]));
    }
}

}  // namespace fermiq
